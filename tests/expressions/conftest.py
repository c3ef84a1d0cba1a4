from tests.scenario.conftest import edited as edited
from tests.scenario.conftest import refusal as refusal
