"""What a column's heading says that it holds."""

import re

from smcjax.io.reading.times import fold


def _words(text: str) -> frozenset[str]:
    return frozenset(map(fold, text.split()))


DATE = _words("date datum fecha data dato day tag jour dia datetime дата 日期 日付 날짜 tarih")
TIME = DATE | _words(
    "time timestamp t ts epoch unix year yr jahr annee ano anno month period step index "
    "zeit uhrzeit heure hora ora tijd czas время 时间"
)
_CLOSE = _words(
    "close closing schluss schlusskurs cloture fermeture cierre chiusura fechamento slot "
    "slotkoers zamkniecie kapanış закрытие закрытия 收盘 收盘价 終値 종가"
)
_PRICE = _words(
    "price prc last observation settle kurs preis zuletzt letzter prix cours dernier precio ultimo "
    "prezzo preco koers cena цена"
)
BID, ASK = _words("bid geld geldkurs"), _words("ask offer brief briefkurs")
_ADJUSTED = _words(
    "adj adjusted adjclose closeadj adjprc adjprice bereinigt bereinigter ajuste ajustee ajustado "
    "aggiustata rettificata qfq hfq 复权收盘价 調整後終値"
)
_QUALIFIER = _ADJUSTED | _words("unadj unadjusted")
_OTHER = _words(
    "pre prev previous prior yesterday yest lag lagged vortag veille precedent precedente anterior "
    "change chg pct return ret factor open high low ask offer time date"
)
_SYMBOL = _words(
    "symbol symbols sym ticker tickers tic instrument security permno gvkey isin cusip sedol figi "
    "ric secid wkn pair symbole simbolo тикер 代码 股票代码 证券代码"
)
_SYMBOL_DETAIL = _words("type class status kind group count price")
AMOUNT = _words("volume vol volumen size qty quantity umsatz id")


def words_of(heading: str) -> set[str]:
    """The words of a heading, as in "AAPL.Close", "<CLOSE>" and "bidPrice"."""
    return set(re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))))


def value_rank(heading: str) -> int:
    """How evidently the column is the one wanted: 4 for the close, down to 0."""
    words = words_of(heading)
    if words & (_OTHER | AMOUNT):
        return 0
    if words & _CLOSE:
        return 3 if words & _QUALIFIER else 4
    return 1 if words & BID else 2 if words & _PRICE else 0


def is_bare_close(heading: str) -> bool:
    """Whether it says "close" and no more, unlike "last close" and "close bid"."""
    words = words_of(heading)
    return bool(words & _CLOSE) and words <= _CLOSE | {"price"}


def names_adjusted(heading: str) -> bool:
    words = words_of(heading)
    return bool(words & _ADJUSTED) and not words & (_OTHER | AMOUNT)


def names_symbol(heading: str) -> bool:
    words = words_of(heading)
    coded = "code" in words and bool(words & {"ts", "stock", "sec", "fund"})
    return coded or (bool(words & _SYMBOL) and not words & (_SYMBOL_DETAIL | _CLOSE | DATE))


def names_time(heading: str) -> bool:
    words = words_of(heading)
    if words & {"id", "code"} and not words & DATE:
        return False
    return bool(words & (TIME - {"index", "t", "data"})) or (bool(words) and words <= TIME)
