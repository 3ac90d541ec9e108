"""Shows operators what a worker is doing: metrics, probes, log messages and its assets."""
