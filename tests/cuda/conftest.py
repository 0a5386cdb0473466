import sys
from pathlib import Path

# For `bench`. At the end, so that an installed jaxorpd is still the one that is tested.
sys.path.append(str(Path(__file__).resolve().parents[2]))
