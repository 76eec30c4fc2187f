"""The saved form of a fit: named arrays with a JSON header, in one `.npz` file or a pickle."""
