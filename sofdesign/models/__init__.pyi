from ._lookup import load as load
from ._lookup import names as names
from .distributed import flexible_beam as flexible_beam
from .distributed import heat_flow as heat_flow
from .distributed import mass_chain as mass_chain
from .mechanical import ball_and_beam as ball_and_beam
from .mechanical import cart_pendulum as cart_pendulum
from .mechanical import dc_motor as dc_motor
from .mechanical import gantry_crane as gantry_crane
from .mechanical import magnetic_levitation as magnetic_levitation
from .mechanical import quarter_car as quarter_car
from .mechanical import satellite_orbit as satellite_orbit
from .mechanical import two_mass_spring as two_mass_spring
from .process import coupled_tanks as coupled_tanks
from .process import stirred_reactor as stirred_reactor

__all__: list[str]
