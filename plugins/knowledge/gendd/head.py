"""The denoising MLP, and the deployed head that samples with it into the teacher's classifier."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.plugins.knowledge.gendd.diffusion import (
    STEPS,
    cosine_schedule,
    gaussian_kl,
    respaced,
    split_velocity,
    step_back,
    velocity,
)

STEP_COUNTS = (1, 2, 4, 16, 64)
"""The numbers of sampling steps that are tried, unless the options give one."""
_FREQUENCIES = 32
_CLIP = 10  # In deviations. Near pure noise, a small error in the predicted noise is a huge one in the token.

Levels = tuple[Tensor, Tensor]
"""These are the factors of the clean token and of the noise at some step."""


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Block(nn.Module):
    """A residual MLP with adaptive LayerNorm."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.modulation = _zeroed(nn.Linear(width, 3 * width))
        self.mlp = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        shift, scale, gate = self.modulation(context).chunk(3, -1)
        return x + (1 + gate) * self.mlp(F.layer_norm(x, x.shape[-1:]) * (1 + scale) + shift)


class Denoiser(nn.Module):
    def __init__(self, token: int, tokens: int, condition: int, width: int, blocks: int, outputs: int) -> None:
        super().__init__()
        self.entry, self.time = nn.Linear(token, width), nn.Linear(2 * _FREQUENCIES, width)
        self.condition = nn.Linear(condition, width)
        self.positions = nn.Parameter(torch.randn(tokens, width))
        self.blocks = nn.ModuleList(Block(width) for _ in range(blocks))
        self.exit = nn.Linear(width, outputs)

    def forward(self, noised: Tensor, step: Tensor, condition: Tensor) -> Tensor:
        """Predict from `noised` (N, tokens, token), its `step` (N or 1, tokens or 1, 1) and the `condition` (N, D)."""
        angles = step * 1e-4 ** (torch.arange(_FREQUENCIES, device=noised.device, dtype=noised.dtype) / _FREQUENCIES)
        context = (
            self.time(torch.cat([angles.cos(), angles.sin()], -1)) + self.condition(condition)[:, None] + self.positions
        )
        x, context = self.entry(noised) + context, F.silu(context)
        for block in self.blocks:
            x = block(x, context)
        return self.exit(x)


class DiffusionHead(nn.Module):
    """Every image is sampled with the same stored noise, so its logits depend on it alone.

    With `skip`, a linear layer guesses the tokens, and the denoiser models only what that guess leaves.
    """

    signal: Tensor
    noise_level: Tensor
    start: Tensor
    fresh_noise: Tensor
    mean: Tensor
    deviation: Tensor
    stored_steps: Tensor

    def __init__(self, inputs: int, outputs: int, classifier: nn.Module, options: Any) -> None:
        super().__init__()
        self.outputs, self.options = outputs, options
        token = min(options.token, outputs)
        self.shape = math.ceil(outputs / token), token
        width = options.width or min(options.max_width, max(64, 32 * round(1.5 * inputs / 32)))
        self.norm, self.no_condition = nn.LayerNorm(inputs), nn.Parameter(torch.zeros(inputs))
        self.is_stochastic = options.sampler == "stochastic"
        predicted = 2 * token if self.is_stochastic else token
        self.denoiser = Denoiser(token, self.shape[0], inputs, width, options.blocks, predicted)
        self.skip = None
        if options.skip:
            self.skip = _zeroed(nn.Linear(inputs, math.prod(self.shape)))
            _zeroed(self.denoiser.exit)
        self.classifier = classifier.requires_grad_(False)
        self.register_buffer("signal", cosine_schedule().sqrt().float())
        self.register_buffer("noise_level", (1 - cosine_schedule()).sqrt().float())
        # The samples of an image lie side by side, as if they were more tokens.
        drawn = options.samples * self.shape[0], token
        self.register_buffer("start", options.start_noise * torch.randn(drawn))
        if self.is_stochastic:
            self.register_buffer("fresh_noise", torch.randn(options.steps or STEP_COUNTS[-1], *drawn))
        self.register_buffer("mean", torch.zeros(outputs))
        self.register_buffer("deviation", torch.ones(outputs))
        self.register_buffer("stored_steps", torch.tensor(1))
        self.use_steps(options.steps or 1)

    def use_steps(self, count: int) -> None:
        """Set the sampling steps. They are also kept as a plain number, since an exporter cannot loop over a tensor."""
        self.steps = count
        self.stored_steps.fill_(count)

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        self.steps = int(self.stored_steps)

    def tokens(self, targets: Tensor) -> Tensor:
        """Standardise the teacher's embeddings, (N, D), and cut them into (N, tokens, token)."""
        padding = math.prod(self.shape) - self.outputs
        return F.pad((targets - self.mean) / self.deviation, (0, padding)).unflatten(1, self.shape)

    def _embeddings(self, values: Tensor) -> Tensor:
        """Undo `tokens`, for values that lie in one row for each image."""
        return values[:, : self.outputs] * self.deviation + self.mean

    def guess(self, embeddings: Tensor) -> Tensor:
        """Return the teacher's embeddings as the skip alone has them."""
        assert self.skip is not None
        return self._embeddings(self.skip(self.norm(embeddings)))

    def _predict(self, noised: Tensor, step: Tensor, condition: Tensor, levels: Levels) -> tuple[Tensor, Tensor]:
        """Return the predicted noise or velocity, and the `spread` of the step back, which may be empty."""
        signal, noise_level = levels
        if self.skip is not None:
            guess = self.skip(condition).unflatten(1, self.shape)
            noised = noised - signal * guess
        output = self.denoiser(noised, step, condition)
        predicted, spread = output[..., : self.shape[1]], output[..., self.shape[1] :]
        if self.skip is not None and self.options.predict == "velocity":
            predicted = predicted - noise_level * guess
        return predicted, spread

    def _split(self, noised: Tensor, predicted: Tensor, levels: Levels) -> tuple[Tensor, Tensor]:
        """Return the clean tokens and the noise that a prediction implies."""
        signal, noise_level = levels
        if self.options.predict == "velocity":
            return split_velocity(noised, predicted, signal, noise_level)
        return ((noised - noise_level * predicted) / signal).clamp(-_CLIP, _CLIP), predicted

    def loss(self, embeddings: Tensor, targets: Tensor) -> Tensor:
        """Return the denoising error, with each token noised `repeats` times, plus the loss of a learned variance."""
        options, device = self.options, targets.device
        clean = self.tokens(targets).repeat(options.repeats, 1, 1)
        condition = self.norm(embeddings).repeat(options.repeats, 1)
        dropped = torch.rand(len(clean), 1, device=device) < options.drop
        steps = self.shape[0] if options.step_per_token else 1
        step, noise = torch.randint(STEPS, (len(clean), steps, 1), device=device), torch.randn_like(clean)
        levels = signal, noise_level = self.signal[step], self.noise_level[step]
        noised = signal * clean + noise_level * noise
        predicted, spread = self._predict(noised, step, torch.where(dropped, self.no_condition, condition), levels)
        wanted = noise if options.predict == "noise" else velocity(clean, noise, signal, noise_level)
        error = F.mse_loss(predicted, wanted)
        if not self.is_stochastic:
            return error
        # The variational bound trains the variance alone. Step 0 has none before it, so it counts as step 1.
        kept = self.signal[step.clamp_min(1)].square(), self.signal[step.clamp_min(1) - 1].square()
        true = step_back(noised, clean, *kept, torch.full_like(spread, -1))
        found = step_back(noised, self._split(noised, predicted.detach(), levels)[0], *kept, spread)
        return error + gaussian_kl(*true, *found).mean()

    def sample(self, embeddings: Tensor, start: Tensor) -> Tensor:
        """Return the generated teacher embeddings, (N, D): the mean of the samples that begin at the noise `start`."""
        samples, guidance, steps = self.options.samples, self.options.guidance, respaced(self.steps)
        condition = self.norm(embeddings)[:, None].expand(-1, samples, -1).flatten(0, 1)

        def for_each_image(noise: Tensor) -> Tensor:
            return noise.expand(embeddings.shape[0], -1, -1).reshape(-1, *self.shape)

        x = for_each_image(start)
        for number, (step, following) in enumerate(zip(steps, [*steps[1:], None], strict=True)):
            time, levels = x.new_full((1, 1, 1), step), (self.signal[step], self.noise_level[step])
            predicted, spread = self._predict(x, time, condition, levels)
            if guidance != 1:
                plain, _ = self._predict(x, time, self.no_condition[None], levels)
                predicted = plain + guidance * (predicted - plain)
            clean, noise = self._split(x, predicted, levels)
            if following is None:
                x = clean
            elif self.is_stochastic:
                kept = self.signal[step].square(), self.signal[following].square()
                mean, log_variance = step_back(x, clean, *kept, spread.clamp(-1, 1))
                x = mean + (log_variance / 2).exp() * for_each_image(self.fresh_noise[number])
            else:
                x = self.signal[following] * clean + self.noise_level[following] * noise
        return self._embeddings(x.reshape(-1, samples, math.prod(self.shape)).mean(1))

    def forward(self, embeddings: Tensor) -> Tensor:
        return self.classifier(self.sample(embeddings, self.start))
