"""The binding: the only layer that calls Fortran."""

from .codes import *  # noqa: F403
from .errors import *  # noqa: F403
from .matrices import *  # noqa: F403
from .routines import *  # noqa: F403
from .text import *  # noqa: F403
from .types import *  # noqa: F403
from .workspace import *  # noqa: F403
