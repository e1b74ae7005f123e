"""`python -m training` rebuilds the weigher's weights in the package."""

import argparse
import time
from pathlib import Path

import torch

from onlinekf.models.auto.panel import weights

from .examples import Examples, simulate_examples
from .network import Network, loss_of

_BATCH = 256  # origins
_RATE = 3e-3


def train(examples: Examples, steps: int, seed: int) -> Network:
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # so that the result does not depend on the number of cores
    torch.set_flush_denormal(True)
    tables = [torch.from_numpy(table) for table in examples]
    network = Network()
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.03, fused=True)
    for step in range(steps):
        done = step / steps
        optimiser.param_groups[0]["lr"] = _RATE * min(50 * done + 0.01, 1 - done)
        batch = torch.randint(len(tables[0]), (_BATCH,))
        standing, for_horizon, forecasts, truth, floor, later = (
            table.index_select(0, batch).float() for table in tables
        )
        optimiser.zero_grad()
        loss_of(*network(standing, for_horizon, forecasts, later), truth, floor).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.15)
        optimiser.step()
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--origins", type=int, default=900_000)
    parser.add_argument("--steps", type=int, default=60_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=2, help="of the simulation")
    parser.add_argument("--out", type=Path, default=Path(weights.__file__).with_name(weights.NAME))
    options = parser.parse_args()
    began = time.monotonic()
    examples = simulate_examples(options.origins, options.seed, options.threads)
    print(f"simulated {options.origins:,} origins in {time.monotonic() - began:.0f} s", flush=True)
    network = train(examples, options.steps, options.seed)
    options.out.write_bytes(weights.encode_weights(network.flat_weights()))
    print(f"wrote {options.out} after {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
