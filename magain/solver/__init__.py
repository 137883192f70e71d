"""The MCS solver, on plain arrays. Private; `schedule.solve` is its one entry point."""
