"""jSO and L-SRTDE with quasi-reflection mutation, set up as Li and Gong 2021 set up ReSHADE."""

import jaxde
from jaxde.operators import QuasiReflection

MUTATION = QuasiReflection(p=0.2, vary_p=True, with_pbest=True)


def rejso() -> jaxde.Algorithm:
    return jaxde.jso(mutation=MUTATION, archive=False, final_size=MUTATION.least_size)


def relsrtde() -> jaxde.Algorithm:
    return jaxde.lsrtde(mutation=MUTATION, final_size=MUTATION.least_size)
