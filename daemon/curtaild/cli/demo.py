"""`curtaild demo`."""

import sys
from typing import Annotated

import typer

from curtaild.cli.common import AsJson


def demo(
    as_json: AsJson = False,
    seconds: Annotated[
        float, typer.Option(min=0, max=86400, help="How long the four hours take. With --json, no pauses.")
    ] = 35,
    seed: Annotated[int, typer.Option(min=0, help="Another seed is another campus, with other luck.")] = 1,
    keep_open: Annotated[
        bool, typer.Option("--keep-open", help="Keep the console up afterwards, until Ctrl-C.")
    ] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="For the console. Default: any that is free.")] = 0,
) -> None:
    """Watch a whole event: an embedded broker, the real daemon and a simulated campus."""
    import asyncio

    from curtaild.cli.demo_view import DemoView
    from curtaild.log import Log, configure_logging
    from curtaild.simulation.demo import Scene, run_demo

    configure_logging(Log(level="error"))
    with DemoView(as_json) as view:

        async def finish(scene: Scene) -> None:
            view.finish(scene)
            if keep_open:
                print(f"\nThe console stays open at {scene.console} until Ctrl-C.", file=sys.stderr, flush=True)
                await asyncio.Future()

        asyncio.run(run_demo(seed, 0 if as_json else seconds, port, view.show, finish))
