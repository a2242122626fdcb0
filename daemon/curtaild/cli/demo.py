"""`curtaild demo`."""

from typing import Annotated

import typer

from curtaild.cli.common import AsJson


def demo(
    as_json: AsJson = False,
    seconds: Annotated[
        float, typer.Option(min=0, max=86400, help="How long the four hours take. With --json, no pauses.")
    ] = 35,
    seed: Annotated[int, typer.Option(min=0, help="Another seed is another campus, with other luck.")] = 1,
) -> None:
    """Watch a whole event: an embedded broker, the real daemon and a simulated campus."""
    import asyncio

    from curtaild.cli.demo_view import DemoView
    from curtaild.formats.config import Log
    from curtaild.service import log
    from curtaild.simulation.demo import Scene, run_demo

    log.configure(Log(level="error"))
    with DemoView(as_json) as view:

        async def finish(scene: Scene) -> None:
            view.finish(scene)

        asyncio.run(run_demo(seed, 0 if as_json else seconds, {}, view.show, finish))
