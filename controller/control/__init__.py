"""One control cycle as pure computation: from frozen readings and a directive to guarded commands."""
