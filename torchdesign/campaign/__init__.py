"""Ask and tell, the run store, the runner, and external programs.

Nothing is imported here: a worker process loads `worker`, and must start without torch.
"""
