"""When each vehicle will stand idle: `history` is cut into `features`, which the `model` learns from."""
