"""Files in and out: the readers, and the runner that replays them."""
