"""Files: models in TOML, JSON, CSV, NumPy, MATLAB and Gambit form, and solutions."""
