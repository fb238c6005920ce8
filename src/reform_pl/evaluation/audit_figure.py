"""The picture of a support audit."""

import numpy as np
from matplotlib.figure import Figure

from reform_pl.evaluation.audit import FAR_QUANTILE, Audit
from reform_pl.utils.plotting import COLOURS, panels

_LINE: dict = {"color": COLOURS[1], "linestyle": "--", "linewidth": 1}


def audit_figure(audit: Audit) -> Figure:
    figure, axes = panels(1 + (audit.q is not None) + (audit.noise_radius is not None), 3, 3.7, 2.9)
    remaining = iter(axes)

    panel = next(remaining)
    bins = np.histogram_bin_edges(np.append(audit.data_distance, audit.policy_distance), 40).tolist()
    panel.hist(audit.data_distance, bins, color="0.7", label="held-out data")
    panel.hist(audit.policy_distance, bins, color=COLOURS[0], alpha=0.65, label="policy")
    panel.axvline(audit.far, label=f"{FAR_QUANTILE:.0%} of the data", **_LINE)
    panel.set(title="Distance to the data's actions nearby", ylabel="States")

    if audit.q is not None:
        panel, finite = next(remaining), [bound for bound in audit.possible if np.isfinite(bound)]
        panel.hist(
            audit.q, np.histogram_bin_edges(np.append(audit.q, finite), 40).tolist(), color=COLOURS[0], alpha=0.65
        )
        panel.vlines(finite, 0, 1, transform=panel.get_xaxis_transform(), label="possible returns", **_LINE)
        panel.set(title="Q of the policy's actions")

    if audit.noise_radius is not None and audit.noise_limit is not None:
        panel = next(remaining)
        panel.hist(
            audit.noise_radius,
            40,
            range=(0, max(audit.noise_limit, audit.noise_radius.max())),
            color=COLOURS[0],
            alpha=0.65,
        )
        panel.axvline(audit.noise_limit, label="longest in cloning", **_LINE)
        panel.set(title="Length of the steered noise")

    for panel in axes:
        panel.margins(y=0.35)
        panel.legend(frameon=True, edgecolor="none", framealpha=0.9)
    return figure
