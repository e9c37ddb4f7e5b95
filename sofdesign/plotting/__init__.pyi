from . import convergence as convergence
from . import goals as goals
from . import loops as loops
from . import plane as plane
from . import poles as poles
from . import responses as responses
from . import style as style
