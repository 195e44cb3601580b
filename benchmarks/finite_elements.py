"""Finite element matrices on unstructured meshes, as scikit-fem numbers them."""

import scipy.sparse
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass


def heat(mesh, element):
    basis = skfem.Basis(mesh, element)
    return laplace.assemble(basis) + mass.assemble(basis)


def elasticity(mesh, element):
    basis = skfem.Basis(mesh, skfem.ElementVector(element))
    inertia = skfem.BilinearForm(lambda u, v, _: dot(u, v))
    return linear_elasticity().assemble(basis) + inertia.assemble(basis)


def load_all():
    disc, cube = skfem.MeshTri.init_circle, skfem.MeshTet().refined
    for name, form, mesh, element, levels in [
        ("P2 on a disc", heat, disc, skfem.ElementTriP2(), (6, 7, 8)),
        ("P1 on a cube", heat, cube, skfem.ElementTetP1(), (5, 6)),
        ("elasticity on a disc", elasticity, disc, skfem.ElementTriP1(), (7,)),
        ("elasticity on a cube", elasticity, cube, skfem.ElementTetP1(), (5,)),
    ]:
        for level in levels:
            A = scipy.sparse.csr_array(form(mesh(level), element))
            yield f"{name}, {A.shape[0]:,}", A
