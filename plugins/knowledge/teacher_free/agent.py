"""The Q-network, which predicts the next validation loss from a state and an action."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.plugins.knowledge.teacher_free.target import ACTIONS, signs

_PAPER_EPOCHS, _FALL, _LEAST_EPSILON, _CONTRARY = 240, 0.013, 0.2, 0.1
_MEMORY, _FITTING_STEPS, _HIDDEN = 1024, 60, 32


def epsilon(epoch: int, epochs: float) -> float:
    """The paper's fall of 0.013 an epoch over 240, stretched to the length of the run."""
    return max(_LEAST_EPSILON, 1 - _FALL * epoch * _PAPER_EPOCHS / epochs)


class Agent(nn.Module):
    """A state is (validation loss, true-class probability). It learns the loss's change, which ranks actions alike."""

    history: Tensor
    count: Tensor
    actions: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("actions", torch.tensor([signs(action) for action in range(ACTIONS)], dtype=torch.float))
        inputs = 2 + self.actions.shape[1]
        self.register_buffer("history", torch.zeros(_MEMORY, inputs + 1))
        self.register_buffer("count", torch.tensor(0))
        # Frozen between fits, so that the student's optimizer leaves it alone.
        self.network = nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, 1)).requires_grad_(False)

    def learn(self, state: Tensor, action: int, loss: float) -> None:
        self.history[int(self.count) % _MEMORY] = torch.cat([state, self.actions[action], loss - state[:1]])
        self.count += 1
        seen = self.history[: int(self.count)]
        change = seen[:, -1:] - seen[:, -1:].mean()
        wanted = change / change.square().mean().sqrt().clamp_min(1e-8)
        optimizer = torch.optim.AdamW(self.network.requires_grad_(True).parameters(), 0.02, weight_decay=0.1)
        with torch.enable_grad():
            for _ in range(_FITTING_STEPS):
                F.mse_loss(self.network(seen[:, :-1]), wanted).backward()
                optimizer.step()
                optimizer.zero_grad()
        self.network.requires_grad_(False)

    def choose(self, state: Tensor, exploration: float) -> int:
        if torch.rand(()) < exploration:
            return int(torch.randint(ACTIONS, ()))
        predicted = self.network(torch.cat([state.expand(ACTIONS, -1), self.actions], 1))
        return int(predicted.argmax() if torch.rand(()) < _CONTRARY else predicted.argmin())
