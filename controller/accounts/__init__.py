"""What has flowed: the open interval, the closed epochs and the running peaks."""
