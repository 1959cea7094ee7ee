"""The `gendd` source. It needs no labels, and uses those that it is given to contract the targets.

phase `warm-up`:  Hinton's loss on classifier(linear(student embedding)), with the teacher's frozen classifier
any other phase:  the denoising loss of the teacher's embedding, given the student's; with `keep_warm_up`, both
"""

from collections.abc import Iterable
from typing import Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from stillroom.core.contracts.fields import Share
from stillroom.core.contracts.knowledge import Batch, Context, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.errors import StillroomError
from stillroom.plugins.knowledge.features import fit_ridge
from stillroom.plugins.knowledge.gendd.diffusion import STEPS, contract
from stillroom.plugins.knowledge.gendd.head import STEP_COUNTS, DiffusionHead
from stillroom.plugins.losses import soft_loss, unit

_WARM_UP_TEMPERATURE = 4
_SAMPLED_AT_ONCE = 256
_INPUTS_AT_FULL_RATE = 128


class GenDD(KnowledgeSource):
    class Options(BaseOptions):
        token: PositiveInt = 64
        """Values in each token of the teacher's embedding, which is padded to fit."""
        width: PositiveInt | None = None
        """The width of the head. Default: one and a half times the student's embedding, from 64 to `max_width`."""
        max_width: PositiveInt = 1024
        blocks: PositiveInt = 3
        skip: bool = False
        """Let a linear layer guess the embedding, so that the denoiser need only learn what is left. The warm-up's
        loss then trains that layer, in place of a projection of its own."""
        repeats: PositiveInt = 2
        """How often each token is noised in a step."""
        step_per_token: bool = False
        """Draw a time step for each token, and not one for all of an image's."""
        predict: Literal["velocity", "noise"] = "velocity"
        standardize: bool = True
        """Give each value of the target a mean of 0 and a deviation of 1."""
        centre_weight: Share = 0
        """Distribution contraction: how far a labelled image's target moves toward its class centre."""
        scale_centres: bool = True
        """Give the centres, which are the classifier's rows, the mean length of the embeddings."""
        mixup: bool = True
        drop: Share = 0.2
        """Chance of hiding the condition, which is what makes guidance possible."""
        guidance: NonNegativeFloat = 2
        sampler: Literal["ddim", "stochastic"] = "ddim"
        """`stochastic` adds noise at each step, with a variance that the head learns."""
        samples: PositiveInt = 1
        """The classifier reads the mean of so many samples."""
        start_noise: NonNegativeFloat = 1
        """Scale of the fixed noise that sampling starts from."""
        steps: int | None = Field(default=None, ge=1, le=STEPS)
        """Sampling steps. Default: the fewest of 1, 2, 4, 16 and 64 that hold validation accuracy."""
        tolerance: NonNegativeFloat = 0.25
        """Points of validation accuracy that fewer steps may lose against 64."""
        lr: PositiveFloat = 2e-3
        """The learning rate of the head's own AdamW."""
        denoising_weight: PositiveFloat = 20
        """The denoising loss's weight against the warm-up's."""
        keep_warm_up: bool = False
        """Go on with the warm-up's loss beside the denoising loss."""

    needs = {"embedding", "logits"}
    moments: Tensor
    batches: Tensor

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        if not isinstance(context.teacher_classifier, nn.Linear):
            raise StillroomError(
                "recipe: gendd reuses a teacher's linear classifier. Name it in teacher.taps.classifier."
            )
        inputs, outputs = context.student.embedding, context.teacher.embedding
        self.diffusion = DiffusionHead(inputs, outputs, context.teacher_classifier, options)
        self.projection = None if options.skip else nn.Linear(inputs, outputs)
        self.register_buffer("moments", torch.zeros(2, outputs))
        self.register_buffer("batches", torch.tensor(0))

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        options, condition, target = self.options, student.embedding, teacher.embedding
        if options.centre_weight:
            centres = self.diffusion.get_parameter("classifier.weight")
            centres = unit(centres) * target.norm(dim=1).mean() if options.scale_centres else centres
            target = contract(target, batch.targets, centres, options.centre_weight)
        if options.standardize:
            self._update_moments(target)
        terms = {}
        if batch.phase == "warm-up" or options.keep_warm_up:
            linear = self.diffusion.guess if self.projection is None else self.projection
            logits = self.diffusion.classifier(linear(condition))
            terms["warm_up"] = soft_loss(logits, teacher.logits, _WARM_UP_TEMPERATURE)
        if batch.phase == "warm-up":
            return terms
        if options.mixup:
            share = torch.rand_like(target[:, :1])  # Beta(1, 1); the batch is in random order.
            condition, target = (torch.lerp(x, x.roll(1, 0), share) for x in (condition, target))
        return terms | {"denoising": options.denoising_weight * self.diffusion.loss(condition, target)}

    def prime(self, samples: Iterable[tuple[Outputs, Outputs]]) -> None:
        pairs = [(student.embedding, teacher.embedding) for student, teacher in samples]
        own, wanted = (torch.cat(rows) for rows in zip(*pairs, strict=True))
        if self.projection is not None:
            fit_ridge(self.projection, own, wanted)
        if self.diffusion.skip is not None:
            if self.options.standardize:
                self._update_moments(wanted)
            fit_ridge(self.diffusion.skip, self.diffusion.norm(own), self.diffusion.tokens(wanted).flatten(1))

    def _update_moments(self, target: Tensor) -> None:
        """Keep the head's mean and deviation at those of all targets so far."""
        self.batches += 1
        self.moments += (torch.stack([target.mean(0), target.square().mean(0)]) - self.moments) / self.batches
        variance = (self.moments[1] - self.moments[0].square()).clamp_min(0)
        self.diffusion.mean.copy_(self.moments[0])
        self.diffusion.deviation.copy_((variance + 1e-2 * variance.mean() + 1e-8).sqrt())

    def optimizer(self) -> torch.optim.Optimizer:
        rate, skip = self.options.lr, self.diffusion.skip
        trained = [each for each in self.diffusion.parameters() if each.requires_grad]
        if skip is None:
            return torch.optim.AdamW(trained, rate, fused=True)
        # AdamW moves every weight by about the rate, so a layer's output moves in proportion to its inputs.
        slower = {"params": [skip.weight], "lr": rate * min(1, _INPUTS_AT_FULL_RATE / skip.in_features)}
        others = {"params": [each for each in trained if each is not skip.weight]}
        return torch.optim.AdamW([others, slower], rate, fused=True)

    def head(self) -> nn.Module:
        return self.diffusion

    def finish(self, embeddings: Tensor, labels: Tensor) -> dict[str, float]:
        if self.options.steps:
            return {"steps": self.options.steps}
        top1 = {}
        for count in STEP_COUNTS:
            self.diffusion.use_steps(count)
            predicted = torch.cat([self.diffusion(part).argmax(1) for part in embeddings.split(_SAMPLED_AT_ONCE)])
            top1[count] = 100 * (predicted == labels).float().mean().item()
        enough = top1[STEP_COUNTS[-1]] - self.options.tolerance
        self.diffusion.use_steps(next(count for count in STEP_COUNTS if top1[count] >= enough))
        return {"steps": self.diffusion.steps} | {f"val_top1_at_{count}_steps": value for count, value in top1.items()}
