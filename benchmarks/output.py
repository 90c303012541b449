"""Results as lines of a table, and as a figure."""


def line(row):
    if "skipped" in row:
        return f"  {row['contestant']:36} skipped: {row['skipped']}"
    notes = [f"{name} {value:.4g}" for name, value in row["accuracy"].items()]
    walls = row["walls_s"]
    if len(walls) > 1:
        notes.append(f"{len(walls)} laps of {min(walls):.3g} to {max(walls):.3g} s")
    if "other" in row:
        notes.append(f"{row['times_as_long']:.3f} times the other commit's {row['other']['wall_s']:.3g} s")
    cost = f"{row['wall_s']:9.3f} s{row['cpu_s']:9.2f} CPU s{row['peak_mb']:7.0f} MB"
    return f"  {row['contestant']:36}{cost}   {', '.join(notes)}"


def plot_scaling(rows, path):
    """A panel for each thing that is varied."""
    from spde_hydro.report.figures import new_figure

    curves = {}
    for row in rows:
        if row["curve"] and "skipped" not in row:
            curves.setdefault(row["curve"][0], {}).setdefault(row["contestant"], []).append(row)
    if not curves:
        return
    figure, axes = new_figure(
        -(-len(curves) // 3), min(len(curves), 3), (4.2 * min(len(curves), 3), 3.6 * -(-len(curves) // 3))
    )
    for ax, (varied, contestants) in zip(axes, curves.items(), strict=False):
        for name, own in contestants.items():
            sizes, walls = zip(*sorted((row["curve"][1], row["wall_s"]) for row in own), strict=True)
            ax.loglog(sizes, walls, "o-", label=name)
        ax.set(xlabel=varied, ylabel="Wall time (s)")
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend(frameon=False, fontsize=7)
    for ax in axes[len(curves) :]:
        ax.set_axis_off()
    figure.savefig(path, dpi=130)
