"""An offset in a model whose quantile is on the scale of the response."""

from dataclasses import replace

from qmixed.design.builder import Draft
from qmixed.exceptions import InputError
from qmixed.models.base import QuantileModel
from qmixed.records import FloatArray


class ShiftedModel(QuantileModel):
    """A model whose `sample` has the offset taken from the response, so that no solver need know of it."""

    _offset: FloatArray | None

    def _attach(self, formula: str, draft: Draft, *, canonical: bool = True) -> None:
        expressions = dict(draft.values.expressions)
        offset = expressions.pop("offset", None)
        if offset is not None:
            draft = replace(draft, y=draft.y - offset, values=replace(draft.values, expressions=expressions))
            if draft.y.min() == draft.y.max():
                raise InputError("The response less the offset is constant, so there is nothing to fit.")
        super()._attach(formula, draft, canonical=canonical)
        self._offset = None if offset is None else offset[self.design.order]

    @property
    def _subtracted_offset(self) -> FloatArray | None:
        return self._offset
