"""Two coupled unstable units, each controlled from its own sensor: what does that restriction cost?"""

import numpy as np

import sofdesign as sof

plant = sof.Plant(A=[[1, 3], [0.5, 2]], B=np.eye(2), C=np.eye(2))

central = sof.minimize_h2(plant, Q=1, R=1)
local = sof.minimize_h2(plant, Q=1, R=1, structure=[[np.nan, 0], [0, np.nan]])  # NaN marks a free entry

print(f"with every link: cost {central.value:.3f}\n{central.K.round(3)}")
print(f"decentralised:   cost {local.value:.3f}\n{local.K.round(3)}")
print(f"no controller of any kind does better than {local.lower_bound:.3f}")
