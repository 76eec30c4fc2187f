import os

# Neither a test nor a docstring's example may touch the user's own cache of compiled programs.
os.environ["JAXKDE_CACHE_DIR"] = "off"
