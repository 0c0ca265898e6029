"""Fits the classifier on the bars before the backtest starts, and writes model.pkl."""

import pickle
from pathlib import Path

import pandas as pd
from classifier import inputs_of
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

HERE = Path(__file__).parent
START = "2024-01-15"  # market.start in classifier.toml
HORIZON = 288  # bars: one day

bars = pd.read_csv(HERE / "data/synthetic-bars.csv", index_col=0, parse_dates=True)
close = bars.close[bars.index < START]  # cut first, so that no label looks into the backtest
rises = close.shift(-HORIZON) > close
model = make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced"))
model.fit(inputs_of(close)[:-HORIZON], rises[:-HORIZON])
(HERE / "model.pkl").write_bytes(pickle.dumps(model))
