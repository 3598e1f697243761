"""Forecasting when each vehicle will stand idle: `history` is turned into `features`, which the `model` learns from."""
