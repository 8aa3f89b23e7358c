"""
Undo the blur of misregistration
================================

Every subject has the same sharp disc, in a slightly different place. Their plain mean is blurred.
"""

import matplotlib.pyplot as plt
import numpy as np

from roiselect import SpatialUncertaintyTemplate
from roiselect.reporting import plot_displacements, plot_template
from roiselect.simulation import make_disc

study = make_disc(displacement_std=4.5, random_state=0)
model = SpatialUncertaintyTemplate(mask=study.mask).fit(study.effects, variances=study.variances)
print(f"Displacements: {model.displacement_std_:.1f} mm, for a true 4.5 mm")

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, aligned in zip(axes, (False, True), strict=True):
    template = model.template_ if aligned else model.unaligned_template_
    error = np.mean((template - study.template) ** 2)
    plot_template(model, aligned=aligned, ax=ax)
    ax.set_title(f"{'With' if aligned else 'Without'} displacements: squared error {error:.2f}")

# %%
# In a real study, look again at the normalisation of a subject who stands apart here.
plot_displacements(model)
