"""rossmann_torch.py full|small eager|graphs: fits and scores the Rossmann network with PyTorch."""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Callable

from gpu_kit import workload
from gpu_kit.steps import skip
from gpu_kit.workload import CATEGORIES, EMBEDDING_WIDTH, NUMBERS, SIZES, Size

try:
    import torch
    from torch import Tensor, nn
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    skip("PyTorch is not installed.")

WARM_UP_CALLS = 3

#: Reads and writes tensors that stay where they are, so that a CUDA graph can replay it.
Work = Callable[[], None]


class Network(nn.Module):
    def __init__(self, size: Size) -> None:
        super().__init__()
        # One table with offsets is PyTorch's fastest way to hold 18 small embeddings.
        self.register_buffer("offsets", torch.tensor([0, *SIZES[:-1]]).cumsum(0))
        self.table = nn.Parameter(torch.empty(sum(SIZES), EMBEDDING_WIDTH).uniform_(-0.05, 0.05))
        self.norm = nn.BatchNorm1d(len(NUMBERS))
        widths = [len(SIZES) * EMBEDDING_WIDTH + len(NUMBERS), *size.hidden_layers]
        self.layers = nn.Sequential()
        for inputs, units in itertools.pairwise(widths):
            self.layers.extend([nn.Linear(inputs, units), nn.ReLU()])
        self.layers.extend([nn.Dropout(workload.DROPOUT), nn.Linear(widths[-1], 1)])

    def forward(self, categories: Tensor, numbers: Tensor) -> Tensor:
        # In some releases the backward pass of nn.Embedding waits for the host, so has no graph.
        rows = (categories + self.offsets).flatten()
        embedded = self.table.index_select(0, rows).view(len(categories), -1)
        logits = self.layers(torch.cat([embedded, self.norm(numbers)], 1))
        return logits.float().sigmoid().squeeze(1) * workload.OUTPUT_SCALE


def tensors(part: str, size: Size) -> list[Tensor]:
    """The categories, the numbers and the labels."""
    table = workload.read_table(part, size.rows)

    def stack(names: list[str], dtype: torch.dtype) -> Tensor:
        return torch.stack([torch.frombuffer(table[name], dtype=dtype) for name in names], 1)

    labels = stack(["label"], torch.float32).squeeze(1)
    return [stack(CATEGORIES, torch.int32), stack(NUMBERS, torch.float32), labels]


def captured(work: Work) -> Work:
    """The same work as a CUDA graph. PyTorch asks for a few calls on another stream first."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(WARM_UP_CALLS):
            work()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        work()
    return graph.replay


class Fit:
    """One network, trained and then scored."""

    def __init__(self, size: Size, precision: str, device: torch.device, graphs: bool) -> None:
        torch.manual_seed(0)
        torch.set_float32_matmul_precision("high" if precision == "tf32" else "highest")
        self.size, self.precision, self.device, self.graphs = size, precision, device, graphs
        self.network = Network(size).to(device)

    def predict(self, categories: Tensor, numbers: Tensor) -> Tensor:
        # A graph cannot use autocast's cache of converted weights.
        is_low, may_cache = self.precision == "bfloat16", not self.graphs
        with torch.autocast(self.device.type, torch.bfloat16, is_low, may_cache):
            return self.network(categories, numbers)

    def timed(self, work: Work, passes: int) -> list[float]:
        seconds = []
        for _ in range(passes):
            start = time.perf_counter()
            work()
            if self.device.type == "cuda":
                torch.cuda.synchronize()
            seconds.append(time.perf_counter() - start)
        return seconds

    def train(self, table: list[Tensor], batch: int) -> list[float]:
        """Returns the seconds of each epoch."""
        categories, numbers, labels = (column.to(self.device) for column in table)
        picked = torch.arange(batch, device=self.device)
        optimizer = torch.optim.Adam(
            self.network.parameters(), self.size.learning_rate, fused=True, capturable=self.graphs
        )

        def step() -> None:
            optimizer.zero_grad()
            predictions = self.predict(categories[picked], numbers[picked])
            nn.functional.l1_loss(predictions, labels[picked]).backward()
            optimizer.step()

        def epoch() -> None:
            for rows in torch.randperm(len(labels), device=self.device).split(batch):
                picked.copy_(rows)
                take_step()

        take_step = captured(step) if self.graphs else step
        return self.timed(epoch, workload.EPOCHS)

    @torch.no_grad()
    def score(self, table: list[Tensor]) -> tuple[list[float], list[float]]:
        """Returns the seconds of each pass, and the predictions."""
        self.network.eval()
        rows, predictions = workload.SCORING_ROWS, torch.empty(len(table[0]))
        inputs = [column[:rows].to(self.device, copy=True) for column in table[:2]]
        output = torch.empty(rows, device=self.device)

        def block() -> None:
            output.copy_(self.predict(*inputs))

        def one_pass() -> None:
            for first in range(0, len(predictions), rows):
                for to, column in zip(inputs, table[:2], strict=True):
                    to.copy_(column[first : first + rows])
                score_block()
                predictions[first : first + rows].copy_(output)

        score_block = captured(block) if self.graphs else block
        return self.timed(one_pass, workload.SCORING_PASSES), predictions.tolist()


def main() -> None:
    size, graphs = workload.WORKLOADS[sys.argv[1]], sys.argv[2] == "graphs"
    has_gpu = torch.cuda.is_available()
    if not has_gpu and (graphs or sys.argv[1] == "full"):
        skip(f"PyTorch {torch.__version__} finds no GPU.")
    device = torch.device("cuda:0" if has_gpu else "cpu")
    who = "PyTorch with CUDA graphs" if graphs else "PyTorch, eager"
    training, scoring = tensors("training", size), tensors("scoring", size)
    for batch, precision in size.fits:
        fit = Fit(size, precision, device, graphs)
        epochs = fit.train(training, batch)
        passes, predictions = fit.score(scoring)
        seconds, labels = (epochs, passes), scoring[2].tolist()
        workload.print_speeds(who, str(device), (batch, precision), seconds, predictions, labels)
    where = str(device) if has_gpu else "the CPU, since it finds no GPU"
    print(f"PyTorch {torch.__version__} trained and scored on {where}.")


if __name__ == "__main__":
    main()
