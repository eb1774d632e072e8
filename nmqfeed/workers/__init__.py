"""Worker processes, for whoever has work that can crash, hang or take long."""
