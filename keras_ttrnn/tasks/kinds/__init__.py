"""The kinds of task. Each owns its model's two ends, its loss, metric, baselines and answers."""

from keras_ttrnn.data.schema import Schema, Text
from keras_ttrnn.tasks.kinds.classes import Classification, NextCharacter, StreamClassification
from keras_ttrnn.tasks.kinds.numbers import Forecast, PlannedForecast, Regression
from keras_ttrnn.tasks.kinds.task import Task as Task


def task_of(schema: Schema) -> Task:
    if isinstance(schema.source, Text):
        return NextCharacter(schema)
    if schema.target.classes:
        return (StreamClassification if schema.is_stream else Classification)(schema)
    if any(feature.ahead for feature in schema.features):
        return PlannedForecast(schema)
    return Regression(schema) if schema.target.feature is None else Forecast(schema)
