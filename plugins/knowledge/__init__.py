"""The built-in knowledge sources, one file each."""

from stillroom.core.contracts.hooks import hookimpl
from stillroom.core.contracts.knowledge import KnowledgeSource
from stillroom.core.contracts.operation import Operation
from stillroom.plugins.knowledge import (
    attention,
    channel_wise,
    crd,
    cross_entropy,
    dist,
    dkd,
    features,
    fitnet,
    hinton,
    label_loss,
    logit_standardization,
    nst,
    pkd,
    pkt,
    review,
    rkd,
    semckd,
    sigmoid,
    similarity,
    simkd,
)
from stillroom.plugins.knowledge.distiller.operations import OPERATIONS
from stillroom.plugins.knowledge.distiller.source import Distiller
from stillroom.plugins.knowledge.gendd.source import GenDD
from stillroom.plugins.knowledge.teacher_free.source import TeacherFree


@hookimpl
def stillroom_operations() -> dict[str, Operation]:
    return OPERATIONS


@hookimpl
def stillroom_knowledge() -> dict[str, type[KnowledgeSource]]:
    return {
        "attention": attention.Attention,
        "channel-wise": channel_wise.ChannelWise,
        "crd": crd.CRD,
        "cross-entropy": cross_entropy.CrossEntropy,
        "dist": dist.DIST,
        "distiller": Distiller,
        "dkd": dkd.DKD,
        "features": features.Features,
        "fitnet": fitnet.FitNet,
        "gendd": GenDD,
        "hinton": hinton.Hinton,
        "label-loss": label_loss.LabelLoss,
        "logit-standardization": logit_standardization.LogitStandardization,
        "nst": nst.NST,
        "pkd": pkd.PKD,
        "pkt": pkt.PKT,
        "review": review.Review,
        "rkd": rkd.RKD,
        "semckd": semckd.SemCKD,
        "sigmoid": sigmoid.Sigmoid,
        "similarity": similarity.Similarity,
        "simkd": simkd.SimKD,
        "teacher-free": TeacherFree,
    }
