"""M(s) = A (G + sC)⁻¹ Aᵀ from a finished factor, on one thread."""

from benchmarks.harness import Case


def _forward_and_gram(factor, columns):
    """CHOLMOD's best use: half a solve, and a symmetric product."""
    if hasattr(factor, "solve_L"):
        half = factor.solve_L(factor.apply_P(columns), use_LDLt_decomposition=False)
    else:
        half = factor.solve(columns[factor.get_perm()], system="L")
    return half.T @ half


def product(watch, nodes, catchments, contestant):
    import numpy as np

    import spde_hydro as sh
    from spde_hydro.linalg.backends import factorize
    from spde_hydro.linalg.projected import Projected
    from spde_hydro.parallel import single_threaded_blas

    shapes = sh.simulate_rivers(catchments, 20 * catchments, 1).catchments.geometry
    mesh = sh.Mesh.around(shapes, max_edge=(shapes.union_all().convex_hull.area / (0.83 * nodes)) ** 0.5)
    projector, matrix = mesh.areal_projector(shapes), mesh.stiffness() + mesh.mass() / 2e4**2
    factor = factorize(matrix, "qdldl" if contestant == "qdldl" else "cholmod")
    if contestant == "qdldl":
        triangular = factor.triangular()
        # The reaches serve all shifts, as the dense right-hand sides do for CHOLMOD.
        projected = Projected.of(projector, triangular)
    else:
        columns = np.asfortranarray(projector.T.toarray())

    def run():
        if contestant == "forward":
            return _forward_and_gram(factor._factor, columns)  # noqa: SLF001
        return projected.gram(triangular) if contestant == "qdldl" else projector @ factor.solve(columns)

    with single_threaded_blas():
        run()
        found = watch.repeat(run)
    expected = projector @ factorize(matrix, "qdldl").solve(projector[[0]].toarray()[0])
    return {"nodes": len(mesh.nodes), "relative_error": abs(found[0] - expected).max() / expected.max()}


def cases(quick):
    for nodes in (3_000,) if quick else (10_000, 30_000, 100_000):
        arguments = {"nodes": nodes, "catchments": 30 if quick else 250}
        problem, curve = (
            f"M(s), {nodes:,} nodes and {arguments['catchments']} catchments",
            ("Mesh nodes, for M(s)", nodes),
        )
        yield Case(problem, "pruned kernel", product, arguments | {"contestant": "qdldl"}, curve=curve)
        for name, contestant in (
            ("CHOLMOD's solve", "cholmod"),
            ("CHOLMOD's forward solve and Gram", "forward"),
        ):
            yield Case(problem, name, product, arguments | {"contestant": contestant}, ("sksparse",), curve)
