"""A kNN language model: a frozen GPT-2 reads a text, and a memory holds the token after each hidden state."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm

import common
import hoptorch as ht

try:
    from transformers import AutoTokenizer, GPT2LMHeadModel
except ModuleNotFoundError as error:
    raise SystemExit(f'{error}; from the clone, run: pip install ".[language]"') from None

LICENCES = Path("/usr/share/common-licenses")


@dataclass(kw_only=True)
class Config:
    model: str
    texts: list[str]
    tune: int
    test: int
    window: int
    overlap: int
    block: int
    betas: list[float]
    weights: list[float]
    ngram: int
    data_dir: str = "."
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.overlap < self.window:
            raise ValueError(f"overlap must be from 0 to window - 1, got {self.overlap}")
        if not 0 < self.block < min(self.tune, self.test):
            raise ValueError(f"block must be positive and less than tune and test, got {self.block}")
        if not (self.betas and self.weights and all(0 <= weight < 1 for weight in self.weights)):
            raise ValueError("give at least one beta and one weight, with each weight from 0 to under 1")


def read_text(name: str, data_dir: str) -> str:
    """Read a named text, a file or a folder's files. Each run of white space becomes one space."""
    if name == "pydoc":
        parts = [topics[topic] for topic in sorted(topics)]
    else:
        path = LICENCES if name == "licences" else Path(data_dir, name)
        files = sorted(file for file in path.iterdir() if file.is_file()) if path.is_dir() else [path]
        parts = [file.read_text("utf-8") for file in files]
    return " ".join(" ".join(dict.fromkeys(parts)).split())  # a part that has two names is read once


@torch.no_grad()
def run_model(model: GPT2LMHeadModel, tokens: Tensor, window: int, overlap: int) -> tuple[Tensor, Tensor]:
    """For each of ``tokens[1:]``: the key computed from the tokens before it, and its log-probability."""
    inputs, targets = tokens[:-1], tokens[1:]
    states, keys, log_probs = [], [], []
    # The key is the input to the last feed-forward layer.
    with model.transformer.h[-1].ln_2.register_forward_hook(lambda _, __, output: states.append(output[0])):
        for start in tqdm(range(0, max(len(inputs) - overlap, 1), window - overlap), "model"):
            part = slice(start, start + window)
            new = slice(overlap if start else 0, None)  # the previous window has scored the overlap
            hidden = model.transformer(inputs[None, part], use_cache=False).last_hidden_state[0]
            keys.append(states.pop()[new])
            logits = model.lm_head(hidden[new])
            log_probs.append(-functional.cross_entropy(logits, targets[part][new], reduction="none"))
    return torch.cat(keys), torch.cat(log_probs)


def run_memory(keys: Tensor, targets: Tensor, vocabulary: int, beta: float, block: int) -> Tensor:
    """Look up each block, then store it. Return the targets' log-probabilities, after the first block."""
    memory = ht.ModernHopfield(
        keys.shape[1],
        beta=beta,
        similarity="cosine",
        num_classes=vocabulary,
        check_capacity=False,  # the keys are meant to blend
        device=keys.device,
    )
    probs = []
    for queries, next_tokens in zip(keys.split(block), targets.split(block), strict=True):
        if memory.num_patterns:
            probs.append(memory.lookup(queries).gather(1, next_tokens[:, None])[:, 0])
        memory.store(queries, values=next_tokens)
    return torch.cat(probs).log()


def mix(alone: Tensor, recalled: Tensor, weight: float) -> Tensor:
    """log((1 − weight) p_model + weight p_memory). While the memory is empty, the model predicts alone."""
    first, rest = alone.split([len(alone) - len(recalled), len(recalled)])
    share = alone.new_tensor(weight)
    return torch.cat([first, torch.logaddexp(rest + (1 - share).log(), recalled + share.log())])


def tune(config: Config, model: GPT2LMHeadModel, tokens: Tensor) -> tuple[float, float]:
    """The β and the mixing weight that give ``tokens`` the lowest perplexity."""
    keys, alone = run_model(model, tokens, config.window, config.overlap)
    scores = {}
    for beta in tqdm(config.betas, "betas"):
        recalled = run_memory(keys, tokens[1:], model.config.vocab_size, beta, config.block)
        scores |= {(beta, weight): mix(alone, recalled, weight).mean().item() for weight in config.weights}
    return max(scores, key=scores.__getitem__)


def is_repeat(tokens: list[int], context: int) -> Tensor:
    """For each of ``tokens[1:]``: whether it has occurred before, after the same ``context`` tokens."""
    first_seen: dict[tuple[int, ...], int] = {}
    grams = (tuple(tokens[max(index - context, 0) : index + 1]) for index in range(len(tokens)))
    return torch.tensor([first_seen.setdefault(gram, index) < index for index, gram in enumerate(grams)])[1:]


def summarise(tokens: list[int], alone: Tensor, mixed: Tensor, ngram: int) -> common.Rows:
    """The perplexities of each group of tokens, and its share of the gain in log-likelihood."""
    phrase, seen = is_repeat(tokens, ngram), is_repeat(tokens, 0)
    groups = {
        "all": torch.ones_like(seen),
        "repeated phrase": phrase,
        "seen token": seen & ~phrase,
        "new token": ~seen,
    }
    gain = mixed - alone
    return [
        {
            "group": name,
            "token_share": group.float().mean().item(),
            "perplexity": (-alone[group].mean()).exp().item(),
            "with_memory": (-mixed[group].mean()).exp().item(),
            "gain_share": (gain[group].sum() / gain.sum()).item(),
        }
        for name, group in groups.items()
    ]


def experiment(config: Config, device: torch.device) -> tuple[common.Rows, Figure]:
    tokenizer = AutoTokenizer.from_pretrained(config.model)
    model = GPT2LMHeadModel.from_pretrained(config.model).eval().to(device)
    if config.window > model.config.n_positions:
        raise ValueError(f"window must be at most the model's {model.config.n_positions} positions")
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    ax = figure.subplots()
    rows = []
    for name in config.texts:
        if name == "licences" and not LICENCES.is_dir():
            warnings.warn(f"skipping the licences: this system has no {LICENCES}", stacklevel=1)
            continue
        ids = tokenizer(read_text(name, config.data_dir), verbose=False).input_ids
        needed = config.tune + config.test
        if len(ids) < needed:
            raise ValueError(f"{name} has {len(ids):,} tokens, but tune + test is {needed:,}; lower them")
        held_out, tokens = torch.tensor(ids[:needed], device=device).split([config.tune, config.test])

        beta, weight = tune(config, model, held_out)
        keys, alone = run_model(model, tokens, config.window, config.overlap)
        mixed = mix(alone, run_memory(keys, tokens[1:], model.config.vocab_size, beta, config.block), weight)

        groups = summarise(tokens.tolist(), alone.cpu(), mixed.cpu(), config.ngram)
        rows += [{"text": name, "beta": beta, "weight": weight, **group} for group in groups]
        ax.plot((mixed - alone).cumsum(0).cpu(), label=name)
    if not rows:
        raise ValueError('there is no text to read; add "pydoc" or a file to texts')
    ax.set(xlabel="tokens read", ylabel="log-likelihood gained so far, nats")
    ax.grid(alpha=0.3)
    ax.legend()
    return rows, figure


if __name__ == "__main__":
    common.run(__file__, Config, experiment)
