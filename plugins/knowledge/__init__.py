"""The built-in knowledge sources, one file each."""

from stillroom.core.hooks import hookimpl
from stillroom.core.knowledge import KnowledgeSource
from stillroom.plugins.knowledge import (
    attention,
    crd,
    cross_entropy,
    dist,
    dkd,
    fitnet,
    hinton,
    logit_standardization,
    nst,
    pkt,
    review,
    rkd,
    semckd,
    similarity,
    simkd,
)


@hookimpl
def stillroom_knowledge() -> dict[str, type[KnowledgeSource]]:
    return {
        "attention": attention.Attention,
        "crd": crd.CRD,
        "cross-entropy": cross_entropy.CrossEntropy,
        "dist": dist.DIST,
        "dkd": dkd.DKD,
        "fitnet": fitnet.FitNet,
        "hinton": hinton.Hinton,
        "logit-standardization": logit_standardization.LogitStandardization,
        "nst": nst.NST,
        "pkt": pkt.PKT,
        "review": review.Review,
        "rkd": rkd.RKD,
        "semckd": semckd.SemCKD,
        "similarity": similarity.Similarity,
        "simkd": simkd.SimKD,
    }
