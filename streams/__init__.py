"""The Faust app that turns events into one ranking an epoch."""
