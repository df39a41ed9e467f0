"""`gridkeel check`: finding a wrong sign, scale or wire before the daemon steers by it."""
