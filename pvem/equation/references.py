"""The value of u from which each material with a capacity in u counts its heat while it is stepped.

The rows are y = H / M. With H counted from a value that u has, and M the mass for the capacity there, y stays near u
whatever the capacity does elsewhere. The references belong to the run: its later meshes and its restarts keep them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pvem.case.load import Case
from pvem.case.physics import Material, Physics, Reference
from pvem.equation.initial_from import with_saved_state
from pvem.formula.expression import ONE, apply, number, substitute
from pvem.parallel.collective import global_min, global_range, together
from pvem.space.space import Space


def with_references(case: Case, spaces: list[Space]) -> Case:
    """Choose the references that the case lacks, from its initial state on this mesh. Collective."""
    if all(material.reference or not material.capacity.fields for each in case.fields for material in each.materials):
        return case
    return _with(case, [list(_chosen(case, physics, space)) for physics, space in zip(case.fields, spaces)])


def saved_references(case: Case) -> dict[str, Any]:
    """Return what a checkpoint's header needs to give its rows their meaning."""
    references = [[material.reference for material in physics.materials] for physics in case.fields]
    return {"references": references} if any(map(any, references)) and not case.settings.time.is_steady else {}


def with_saved_references(case: Case, header: dict[str, Any]) -> Case:
    """Before format 4, heat was counted from u = 0, and the mass was that for a uniform initial value, or for 0."""
    if "references" in header:
        return _with(case, [[each and Reference(*each) for each in field] for field in header["references"]])
    if case.settings.time.is_steady:  # whose rows are u
        return case
    references = []
    for physics in case.fields:
        released = Reference(physics.initial.node.value if physics.initial.node.op == "number" else 0.0, 0.0)
        references.append([released if material.capacity.fields else None for material in physics.materials])
    return _with(case, references)


def with_constant_capacity(material: Material) -> Material:
    """Return the material of the mass M. That only scales an enthalpy, so 1 serves where the capacity is bad."""
    if material.reference is None:
        return material
    capacity = substitute(material.capacity.node, {"u": number(material.reference.of_mass)})
    capacity = apply("where", apply("<", 0, capacity) * apply("<", capacity, 1e300), capacity, ONE)
    return replace(material, capacity=material.capacity.derived(capacity))


def _with(case: Case, references: list[list[Reference | None]]) -> Case:
    fields = []
    for physics, of_field in zip(case.fields, references):
        materials = tuple(replace(material, reference=each) for material, each in zip(physics.materials, of_field))
        fields.append(replace(physics, materials=materials))
    return replace(case, fields=tuple(fields))


def _chosen(case: Case, physics: Physics, space: Space) -> Iterator[Reference | None]:
    """Of the ends and the middle of a material's initial range, take the one with the median capacity.

    That avoids both a narrow peak of the capacity and an end at which it nearly vanishes.
    """
    initial = physics.initial
    with together(space.comm):
        if initial.uses("saved") and any(material.capacity.fields for material in physics.materials):
            initial = with_saved_state(initial, case, physics.name)
    mesh = space.subdomain.mesh
    material_of_corner = np.repeat(space.cell_labels["material"], np.diff(mesh.offsets))
    for index, material in enumerate(physics.materials):
        if not material.capacity.fields:
            yield None
            continue
        vertices = np.unique(mesh.connectivity[material_of_corner == index])
        at = {name: labels[vertices] for name, labels in space.vertex_labels.items()}
        at |= {"x": mesh.points[vertices, 0], "y": mesh.points[vertices, 1]}
        with together(space.comm):
            own = initial.derived(substitute(initial.node, {"material": number(index)}))
            values = np.broadcast_to(own(**at) if len(vertices) else 0.0, len(vertices))
        low, high = global_range(space.comm, values[np.isfinite(values)])
        candidates = np.array([low, (low + high) / 2, high] if low <= high else [0.0] * 3)
        capacities = np.broadcast_to(material.capacity(u=candidates[:, None], **at), (3, len(vertices)))
        least = global_min(space.comm, np.where(np.isfinite(capacities), capacities, 0).min(axis=1, initial=np.inf))
        u = float(candidates[np.argsort(least, kind="stable")[1]])
        yield Reference(u, u)
