"""The study file's JSON Schema, for editors. study.schema.json is a copy of what `fushap schema` prints."""

import json

from pydantic.json_schema import GenerateJsonSchema

from data_contracts.study.settings import Study


class _WithoutTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def json_schema() -> str:
    schema = Study.model_json_schema(schema_generator=_WithoutTitles)
    schema["properties"]["$schema"] = {"type": "string"}
    return json.dumps({"$schema": _WithoutTitles.schema_dialect} | schema, indent=2) + "\n"
