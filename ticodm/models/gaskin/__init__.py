"""The neural calibration of Gaskin, Pavliotis and Girolami (2023)."""
