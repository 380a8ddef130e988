"""Kinds of option that several commands share."""

import math
from typing import Annotated

from cyclopts import Parameter
from cyclopts.validators import Number

Positive = Annotated[float, Parameter(validator=Number(gt=0, lt=math.inf))]
Count = Annotated[int, Parameter(validator=Number(gte=1))]
Port = Annotated[int, Parameter(validator=Number(gte=0, lte=65535))]
