"""Long while a fitted classifier expects the next day to rise, and otherwise short. `fit.py` makes the model."""

import pickle

import numpy as np
import pandas as pd

import backtape

LAGS = (12, 72, 288)  # in bars


def inputs_of(close: pd.Series) -> np.ndarray:
    return np.column_stack([close.pct_change(lag).fillna(0) for lag in LAGS])


class Classifier:
    @backtape.features
    def signals(self, bars: pd.DataFrame, ctx: backtape.Context) -> dict[str, np.ndarray]:
        model = pickle.loads(ctx.file("model.pkl"))
        return {"up": model.predict_proba(inputs_of(bars.close))[:, 1]}

    def decide(self, ctx: backtape.Context) -> None:
        up = ctx.feature("up")
        ctx.plot("chance of a rise", up, pane="model")
        ctx.target(weight=0.5 if up > 0.5 else -0.5)
