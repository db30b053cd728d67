import sys

# These rest on fork, signals, resource limits, file modes and extended attributes as Linux has them.
collect_ignore = [] if sys.platform == "linux" else ["test_nothing_lost.py", "test_stopped.py"]
