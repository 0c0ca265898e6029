"""`backtape users`: who may use the server."""

from typing import Annotated

import typer

from backtape.cli.output import JsonFlag, say, show, show_json, show_table

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="Letters, digits, '-' and '_'.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Add, list and remove the server's users.", no_args_is_help=True, rich_markup_mode=None)
    group.command()(add)
    group.command("list")(list_all)
    group.command()(remove)
    app.add_typer(group, name="users")


def add(
    name: NameArgument,
    replace: Annotated[bool, typer.Option("--replace", help="Give an existing user a new token.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Add a user and print their token. Only its hash is kept, so it cannot be shown again."""
    from backtape.api.event_loop import in_session
    from backtape.web.users import add_user

    token = in_session(lambda session: add_user(session.bus, name, replace))
    if as_json:
        show_json({"name": name, "token": token})
    else:
        say(f"The token of {name}, which cannot be shown again:")
        show(token)


def list_all(as_json: JsonFlag = False) -> None:
    """List the users."""
    from backtape.api.event_loop import in_session
    from backtape.events.times import to_iso
    from backtape.web.users import list_users

    rows = [(user.name, to_iso(user.created_at)) for user in in_session(lambda session: list_users(session.bus))]
    if as_json:
        show_json([{"name": name, "created_at": created_at} for name, created_at in rows])
    elif rows:
        show_table(("user", "token made"), rows)
    else:
        say("There are no users but the server's owner. Add one with `backtape users add NAME`.")


def remove(name: NameArgument, as_json: JsonFlag = False) -> None:
    """Remove a user. Their token and sessions stop working at once; their runs stay."""
    from backtape.api.event_loop import in_session
    from backtape.web.users import remove_user

    in_session(lambda session: remove_user(session.bus, name))
    if as_json:
        show_json({"removed": name})
    else:
        say(f"Removed {name}.")
