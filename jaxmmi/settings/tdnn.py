from jaxmmi.settings.schema import on_chunks

__all__ = ["on_chunks"]
