"""The QDevil QDAC-II."""
