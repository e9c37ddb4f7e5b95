from . import convergence as convergence
from . import plane as plane
from . import poles as poles
from . import responses as responses
