"""Kantas's example with the sum of its path in the state: a smoothed additive functional."""

import jax

import smcjax as sj


class Summed(sj.StateSpaceModel):
    def initial(self, step: sj.Step) -> dict:
        return {"x": sj.Normal(), "sum": 0.0}

    def transition(self, state: dict, step: sj.Step) -> dict:
        return {"x": sj.Normal(0.6 * state["x"]), "sum": state["sum"] + state["x"]}

    def observation(self, state: dict, step: sj.Step) -> sj.Normal:
        return sj.Normal(state["x"], 2**0.5)

    def summary(self, state: dict) -> dict[str, jax.Array]:
        return {"x": state["x"], "sum": state["sum"] + state["x"]}
