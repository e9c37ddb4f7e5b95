"""One gain for a crane with a light or a heavy load, on a short or a long rope."""

import sofdesign as sof

cases = [(mass, length) for mass in (2, 20) for length in (1, 4)]
cranes = [sof.models.gantry_crane(load_mass=mass, length=length) for mass, length in cases]

design = sof.minimize_h2(cranes, region=sof.Region(decay=0.1))
print(f"K = {design.K.round(2)}, worst H2 norm {design.value:.4f}")
for (mass, length), crane in zip(cases, cranes, strict=True):
    report = sof.verify(crane, design)
    print(f"{mass:2} kg on {length} m: H2 norm {report.h2:.4f}, least damping {report.damping.min():.2f}")
