"""Small problems run on one thread.

torch and SciPy each keep a pool of spinning threads. On small matrices the two pools only fight for the cores.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_SMALL = 1000


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (a pool is found only once its library is loaded)
    import torch

    torch.get_num_threads()
    return ThreadpoolController()


def threads_for(runs: int) -> AbstractContextManager[Any]:
    """A context for work on this many runs. The user's thread settings are back in force when it ends."""
    return _pools().limit(limits=1) if runs <= _SMALL else nullcontext()
