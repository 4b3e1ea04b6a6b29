"""What peers.py runs with the peers' own Python: `peer_programs.py NAME ARGUMENT` prints one line of JSON."""

import json
import math
import sys
import time

import numpy as np
import scipy.special

MELTING_FRONT = 0.469850999707  # Neumann's constant for the melting race


def best_of(work, repeats=3):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def dolfinx_space(count):
    from mpi4py import MPI  # isort: skip (first, so that DOLFINx finds the library)
    from dolfinx import fem, mesh

    square = mesh.create_unit_square(MPI.COMM_SELF, count, count, mesh.CellType.quadrilateral)
    return fem.functionspace(square, ("Lagrange", 1))


def dolfinx_form(form):
    from dolfinx import fem

    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]})


def dolfinx_stiffness(count):
    space = dolfinx_space(int(count))
    import ufl
    from dolfinx.fem import petsc

    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = dolfinx_form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2))
    return {"seconds": best_of(lambda: petsc.assemble_matrix(form).assemble())}


def dolfinx_solve(argument):
    """Crank-Nicolson with MUMPS, the load integrated once. Compiling the forms and making the mesh are not timed."""
    count, steps, project = map(int, argument.split(","))
    space = dolfinx_space(count)
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    u, v, solution, dt = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space), 1 / steps
    x, y = ufl.SpatialCoordinate(space.mesh)
    shape, dx = ufl.sin(np.pi * x) * ufl.sin(np.pi * y), ufl.dx(degree=2)
    energy = ufl.dot(ufl.grad(u), ufl.grad(v))
    forms = (u * v + dt / 2 * energy) * dx, energy * dx, (1 + 2 * np.pi**2) * shape * v * dx
    stage_form, stiffness_form, load_form = map(dolfinx_form, forms)

    began = time.perf_counter()
    space.mesh.topology.create_connectivity(1, 2)
    fixed = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    stage = petsc.assemble_matrix(stage_form, bcs=[fem.dirichletbc(0.0, fixed, space)])
    stiffness, load = petsc.assemble_matrix(stiffness_form), petsc.assemble_vector(load_form)
    stage.assemble(), stiffness.assemble()
    stage.setOption(PETSc.Mat.Option.SPD, True)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    if project:
        options |= {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-8}
        options |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,16"}
    for name, value in options.items():
        PETSc.Options()[name] = value
    ksp = PETSc.KSP().create(space.mesh.comm)
    ksp.setOperators(stage)
    ksp.setFromOptions()
    solution.interpolate(lambda p: np.sin(np.pi * p[0]) * np.sin(np.pi * p[1]))
    state, (residual, change) = solution.x.petsc_vec, stage.createVecs()
    for step in range(steps):
        stiffness.mult(state, residual)
        residual.axpby(dt * (np.exp(step * dt) + np.exp((step + 1) * dt)) / 2, -dt, load)
        residual.array[fixed] = 0
        ksp.solve(residual, change)
        state.axpy(1, change)
    seconds = time.perf_counter() - began
    squared = fem.assemble_scalar(dolfinx_form((solution - np.e * shape) ** 2 * ufl.dx(degree=5)))
    return {"seconds": seconds, "l2_relative": squared**0.5 / (np.e / 2)}


def dolfinx_race(argument, side, conductivity, end, exact, load):
    """Crank-Nicolson with one factorisation. `load(step, dt, u, x, y)` is the nodal source in the middle of a step.

    `exact(t, x, y, library)` takes NumPy or UFL. Compiling the forms is not timed.
    """
    degree, count, steps = map(int, argument.split(","))
    from mpi4py import MPI  # isort: skip
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    def set_up():
        square = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [side, side]], [count] * 2, mesh.CellType.quadrilateral)
        space = fem.functionspace(square, ("Lagrange", degree))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return space, dolfinx_form(u * v * ufl.dx), dolfinx_form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)

    set_up()
    began = time.process_time()
    space, *forms = set_up()
    mass, stiffness = map(petsc.assemble_matrix, forms)
    mass.assemble()
    stiffness.assemble()
    dt = end / steps
    stiffness.scale(conductivity * dt)
    space.mesh.topology.create_connectivity(1, 2)
    fixed = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    stage = mass.copy()
    stage.axpy(0.5, stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    stage.zeroRowsColumns(fixed)
    stage.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(space.mesh.comm)
    ksp.setOperators(stage)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")

    x, y, _ = space.tabulate_dof_coordinates().T.copy()
    solution = fem.Function(space)
    u = solution.x.array
    u[:] = exact(0, x, y, np)
    lift = np.zeros(len(u))
    work, residual = stage.createVecs()
    for step in range(steps):
        lift[fixed] = exact((step + 1) * dt, x[fixed], y[fixed], np) - u[fixed]
        work.array[:] = dt * load(step, dt, u, x, y) - lift
        mass.mult(work, residual)
        work.array[:] = -u - lift / 2
        stiffness.multAdd(work, residual, residual)
        residual.array[fixed] = lift[fixed]
        ksp.solve(residual, work)
        u += work.array
    seconds = time.process_time() - began
    truth = exact(end, *ufl.SpatialCoordinate(space.mesh), ufl)
    error, size = (fem.assemble_scalar(dolfinx_form(f**2 * ufl.dx(degree=10))) for f in (solution - truth, truth))
    return {"seconds": seconds, "l2_relative": (error / size) ** 0.5}


def dolfinx_front(argument):
    """The reaction at the nodes, by Adams and Bashforth."""
    earlier = []

    def exact(t, x, y, library):
        return 1 / (1 + library.exp((0.8 * x + 0.6 * y - 50) / 2**0.5 - 0.4 * t))

    def load(step, dt, u, x, y):
        earlier[:] = [*earlier[-1:], u * (1 - u) * (u - 0.1)]
        return 1.5 * earlier[-1] - 0.5 * earlier[0]

    return dolfinx_race(argument, 100, 1.0, 60, exact, load)


def dolfinx_spot(argument):
    """The source is interpolated."""

    def exact(t, x, y, library):
        dx, dy = x - 0.5 - 0.25 * np.cos(2 * np.pi * t), y - 0.5 - 0.25 * np.sin(2 * np.pi * t)
        return library.exp(-(dx**2 + dy**2) / 0.03**2)

    def load(step, dt, u, x, y):
        angle = 2 * np.pi * (step + 0.5) * dt
        dx, dy = x - 0.5 - 0.25 * np.cos(angle), y - 0.5 - 0.25 * np.sin(angle)
        squared = (dx**2 + dy**2) / 0.03**2
        drift = np.pi * (dy * np.cos(angle) - dx * np.sin(angle))
        return np.exp(-np.minimum(squared, 700)) * (drift - 0.02 * 4 * (squared - 1)) / 0.03**2

    return dolfinx_race(argument, 1, 0.02, 1, exact, load)


def dolfinx_melting(argument):
    """Bilinear elements, a lumped enthalpy and BDF2. Newton's method corrects the enthalpy, and finds u from that.

    The argument has the squares along a side, the steps, half the width of the mushy range, Newton's tolerance and
    the preconditioner. Each step starts from an extrapolation.
    """
    *numbers, preconditioner = argument.split(",")
    count, steps, mushy, tolerance = map(float, numbers)
    dolfinx_space(2)
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    def exact(t, x, y, library, choose):
        eta = (0.8 * x + 0.6 * y) / (2 * (t + 0.01) ** 0.5)
        rise = library.erf(eta) - math.erf(MELTING_FRONT)
        return -rise * choose(eta < MELTING_FRONT, 1 / math.erf(MELTING_FRONT), 0.5 / math.erfc(MELTING_FRONT))

    def enthalpy(u):
        return u + np.clip(0.5 + u / (2 * mushy), 0, 1)

    def temperature(heat):
        return heat - np.clip((heat + mushy) / (1 + 2 * mushy), 0, 1)

    def set_up(count):
        space = dolfinx_space(count)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return space, dolfinx_form(v * ufl.dx), dolfinx_form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2))

    set_up(2)
    began = time.process_time()
    space, mass_form, stiffness_form = set_up(int(count))
    mass = fem.assemble_vector(mass_form).array
    stiffness = petsc.assemble_matrix(stiffness_form)
    stiffness.assemble()
    space.mesh.topology.create_connectivity(1, 2)
    fixed = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
    jacobian = stiffness.copy()
    jacobian.zeroRowsColumns(fixed)
    jacobian.setOption(PETSc.Mat.Option.SPD, True)
    diagonal = jacobian.getDiagonal().array.copy()
    ksp = PETSc.KSP().create(space.mesh.comm)
    ksp.setOperators(jacobian)
    ksp.setType("preonly" if preconditioner == "cholesky" else "cg")
    ksp.setTolerances(rtol=1e-2)
    ksp.getPC().setType(preconditioner)
    if preconditioner == "cholesky":
        ksp.getPC().setFactorSolverType("mumps")

    x, y, _ = space.tabulate_dof_coordinates().T.copy()
    work, residual = jacobian.createVecs()
    dt = 0.09 / steps
    u = earlier_u = exact(0, x, y, scipy.special, np.where)
    heat = earlier = enthalpy(u)
    iterations = 0
    for step in range(int(steps)):
        weight, known = (1.5, 2 * heat - 0.5 * earlier) if step else (1.0, heat)
        earlier, earlier_u, u = heat, u, 2 * u - earlier_u
        u[fixed] = exact((step + 1) * dt, x[fixed], y[fixed], scipy.special, np.where)
        heat = enthalpy(u)
        for _ in range(200):
            work.array[:] = u
            stiffness.mult(work, residual)
            residual.array[:] += mass * (weight * heat - known) / dt
            residual.array[fixed] = 0
            if np.abs(residual.array).sum() * dt < tolerance:
                break
            capacity = np.where(np.abs(u) < mushy, 1 + 1 / (2 * mushy), 1)
            work.array[:] = diagonal + weight * mass * capacity / dt
            jacobian.setDiagonal(work)
            ksp.solve(residual, work)
            heat = heat - capacity * work.array
            u = temperature(heat)
            iterations += 1
    seconds = time.process_time() - began
    solution = fem.Function(space)
    solution.x.array[:] = u
    truth = exact(0.09, *ufl.SpatialCoordinate(space.mesh), ufl, ufl.conditional)
    error, size = (fem.assemble_scalar(dolfinx_form(f**2 * ufl.dx(degree=5))) for f in (solution - truth, truth))
    return {"seconds": seconds, "l2_relative": (error / size) ** 0.5, "iterations": iterations}


def skfem_stiffness(count):
    import skfem
    from skfem.models.poisson import laplace

    ticks = np.linspace(0, 1, int(count) + 1)
    square = skfem.MeshQuad.init_tensor(ticks, ticks)
    return {"seconds": best_of(lambda: laplace.assemble(skfem.Basis(square, skfem.ElementQuad1(), intorder=2)), 2)}


def polydim_stiffness(path):
    """Its C++ assembler, with the geometry and numbering that it needs. It calls back into Python for K."""
    from pypolydim import gedim, polydim

    tools, saved = polydim.pde_tools, np.load(path)
    offsets, starts, ends = saved["offsets"], saved["connectivity"], saved["ends"]
    edges, of_sides = np.unique(np.sort([starts, ends], axis=0), axis=1, return_inverse=True)
    cells = np.split(np.array([starts, of_sides.ravel()], np.int32), offsets[1:-1], axis=1)
    storage = gedim.MeshMatrices()
    mesh, geometry = gedim.MeshMatricesDAO(storage), gedim.GeometryUtilities(gedim.GeometryUtilitiesConfig())
    gedim.MeshUtilities.fill_mesh2_d(np.vstack([saved["points"].T, 0 * saved["points"][:, 0]]), edges, cells, mesh)

    began, spaces = time.perf_counter(), tools.local_space_pcc_2_d
    element = spaces.create_reference_element(spaces.MethodTypes.vem_pcc, 1)
    wanted = spaces.mesh_geometric_data_configiguration(element)
    measures = tools.mesh.pde_mesh_utilities.compute_mesh_2_d_geometry_data(geometry, mesh, wanted)
    kind = tools.do_fs.DOFsManager.MeshDOFsInfo.BoundaryInfo
    layout = spaces.set_mesh_do_fs_info(element, mesh, {0: kind(kind.BoundaryTypes.none)})
    dofs = tools.do_fs.DOFsManager().create_do_fs_2_d(layout, tools.mesh.MeshMatricesDAO_mesh_connectivity_data(mesh))
    assemble = tools.assembler_utilities.pcc_2_d.assemble_diffusion_operator
    matrix = assemble(geometry, mesh, measures, dofs, dofs, element, element, lambda x, y, z: 1.0).operator_dofs
    seconds = time.perf_counter() - began
    assert matrix.size[0] == len(saved["points"])
    return {"seconds": seconds}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
