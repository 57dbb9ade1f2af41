#!/usr/bin/env python3
"""Writes tests/released.rs for both libraries: a program that uses every public item of a release.

Usage: scripts/record-api.py REVISION

Each function is called from one with the released signature, each trait implementation is returned as
`impl Trait`, and each enum is matched and built. The compiler then judges today's crates: an addition or a
wider parameter type compiles, and a removal or a changed type does not.

The items come from rustdoc's JSON, which is unstable. So the output is committed, and only this script needs
a certain version of Rust. It stops at any construct that it does not know.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

# A piece of rustdoc's JSON, whose shape depends on its tag.
Json = Any

LIBRARIES = ["fairlink", "fairlink-tokio", "fairlink-valkey"]
RUSTDOC_FORMAT = 57  # That of Rust 1.95.
UNSTABLE_TRAITS = {"Freeze", "StructuralPartialEq", "UnsafeUnpin"}
PRELUDE = {"Box", "Clone", "Copy", "Default", "Eq", "ExactSizeIterator", "Fn", "FnMut", "FnOnce", "Future", "Into",
           "IntoIterator", "Iterator", "Option", "Ord", "PartialEq", "PartialOrd", "Result", "Send", "Sized", "String",
           "Sync", "ToOwned", "Unpin", "Vec"}  # fmt: skip
HEADER = """\
//! A program that uses every public item of `{library}` as released at {revision}. It only has to compile.
//!
//! If it does not, users' programs have broken too: fix the library, and leave this file as it is.
//! `scripts/record-api.py` writes it after a release.

#![allow(dead_code, deprecated, unreachable_patterns, unused_imports, unused_variables, clippy::all)]

"""


def variant_of(value: Json) -> tuple[str, Json]:
    """The tag and contents of an enum in rustdoc's JSON."""
    if isinstance(value, str):
        return value, None
    return next(iter(value.items()))


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def angled(parts: list[str]) -> str:
    return f"<{', '.join(parts)}>" if parts else ""


def is_non_exhaustive(item: Json) -> bool:
    return "non_exhaustive" in item["attrs"]


class Printer:
    """Turns rustdoc's types and bounds back into Rust, and notes the imports that they need."""

    def __init__(self, crate: Json, public_paths: dict[int, list[str]]) -> None:
        self.crate = crate
        self.public_paths = public_paths
        self.imports: dict[str, list[str]] = {}
        self.self_type = ""

    def name(self, item_id: int) -> str:
        """An item's short name, or its full path if the short name is taken."""
        path = self.public_paths.get(item_id)
        if path is None:
            path = self.foreign_path(self.crate["paths"][str(item_id)]["path"])
        if path[0] == "std" and path[-1] in PRELUDE:
            return path[-1]
        if self.imports.setdefault(path[-1], path) == path:
            return path[-1]
        return "::".join(path)

    @staticmethod
    def foreign_path(path: list[str]) -> list[str]:
        """A foreign item's public path. Rustdoc gives the module that defines it, which may be private."""
        if path[0] in ("core", "alloc", "std"):
            return ["std", path[1], path[-1]]
        if path[0] == "tokio":
            return ["tokio", path[1], path[-1]]
        return [path[0], path[-1]]

    def path(self, path: Json, constraints: Sequence[str] = ()) -> str:
        name = self.name(path["id"])
        kind, args = variant_of(path["args"] or "none")
        if kind == "parenthesized":
            return f"{name}({', '.join(map(self.type, args['inputs']))}){self.returns(args['output'])}"
        return name + angled(self.arguments(args) + list(constraints))

    def arguments(self, args: Json) -> list[str]:
        if args is None:
            return []
        parts = [arg.get("lifetime") or self.type(arg["type"]) for arg in args["args"]]
        for constraint in args["constraints"]:
            kind, binding = variant_of(constraint["binding"])
            if kind == "equality":
                parts.append(f"{constraint['name']} = {self.type(binding['type'])}")
            else:
                parts.append(f"{constraint['name']}: {self.bounds(binding)}")
        return parts

    def returns(self, output: Json) -> str:
        return f" -> {self.type(output)}" if output else ""

    def bounds(self, bounds: list[Json]) -> str:
        parts = []
        for bound in bounds:
            kind, value = variant_of(bound)
            if kind == "outlives":
                parts.append(value)
            else:
                parts.append({"none": "", "maybe": "?"}[value["modifier"]] + self.path(value["trait"]))
        return " + ".join(parts)

    def type(self, type_: Json) -> str:
        kind, value = variant_of(type_)
        match kind:
            case "generic" if value == "Self":
                return self.self_type
            case "generic" | "primitive":
                return value
            case "resolved_path":
                return self.path(value)
            case "tuple":
                return f"({''.join(self.type(part) + ', ' for part in value)})"
            case "slice":
                return f"[{self.type(value)}]"
            case "array":
                return f"[{self.type(value['type'])}; {value['len']}]"
            case "borrowed_ref":
                return f"&{value['lifetime'] or ''} {'mut ' if value['is_mutable'] else ''}{self.type(value['type'])}"
            case "impl_trait":
                return f"impl {self.bounds(value)}"
            case "dyn_trait":
                return "dyn " + " + ".join(self.path(part["trait"]) for part in value["traits"])
            case "qualified_path" if "generic" in value["self_type"]:
                return f"{self.type(value['self_type'])}::{value['name']}"
            case "qualified_path":
                return f"<{self.type(value['self_type'])} as {self.path(value['trait'])}>::{value['name']}"
        raise NotImplementedError(type_)

    def generics(self, *scopes: Json) -> tuple[str, str]:
        """The parameter list and the where clause of nested scopes, such as an impl and its method."""
        lifetimes = []
        types = []
        predicates = []
        for scope in scopes:
            lifetimes += [param["name"] for param in scope["params"] if "lifetime" in param["kind"]]
            for param in named_types(scope):
                types.append(param["name"])
                if bounds := param["kind"]["type"]["bounds"]:
                    predicates.append(f"{param['name']}: {self.bounds(bounds)}")
            for predicate in scope["where_predicates"]:
                predicate = predicate["bound_predicate"]
                predicates.append(f"{self.type(predicate['type'])}: {self.bounds(predicate['bounds'])}")
        params = list(dict.fromkeys(lifetimes + types))
        return angled(params), f" where {', '.join(predicates)}" if predicates else ""


def named_types(generics: Json) -> list[Json]:
    """The type parameters that a caller can name, which leaves out `impl Trait` arguments."""
    types = [param for param in generics["params"] if "lifetime" not in param["kind"]]
    return [param for param in types if not param["kind"]["type"]["is_synthetic"]]


class Program:
    """The uses of all that one crate exports."""

    def __init__(self, crate: Json) -> None:
        self.crate = crate
        self.public_paths: dict[int, list[str]] = {}
        self.reexports: list[list[str]] = []
        root = self.item(crate["root"])
        self.find_exports(root, [root["name"]])
        self.print = Printer(crate, self.public_paths)

    def item(self, item_id: int) -> Json:
        return self.crate["index"][str(item_id)]

    def find_exports(self, module: Json, path: list[str]) -> None:
        for item in map(self.item, module["inner"]["module"]["items"]):
            kind, inner = variant_of(item["inner"])
            if kind == "module":
                self.find_exports(item, path + [item["name"]])
            elif kind != "use":
                self.public_paths[item["id"]] = path + [item["name"]]
            elif str(inner["id"]) in self.crate["index"] and inner["id"] not in self.public_paths:
                self.public_paths[inner["id"]] = path + [inner["name"]]
            else:
                self.reexports.append(path + [inner["name"]])

    def text(self) -> str:
        uses = []
        for item_id, path in sorted(self.public_paths.items(), key=lambda entry: entry[1]):
            item = self.item(item_id)
            kind, inner = variant_of(item["inner"])
            uses += getattr(self, f"use_{kind}")(item, inner)
        for path in self.reexports:
            self.print.imports[path[-1]] = path
        imports = [f"use {'::'.join(path)};" for path in self.print.imports.values()]
        return "\n".join(imports) + "\n\n" + "\n".join(uses) + "\n"

    def use_constant(self, item: Json, inner: Json) -> list[str]:
        return [f"const _: {self.print.type(inner['type'])} = {self.print.name(item['id'])};"]

    def use_type_alias(self, item: Json, inner: Json) -> list[str]:
        alias = self.print.name(item["id"])
        return [f"fn {snake_case(alias)}(value: {alias}) -> {self.print.type(inner['type'])} {{ value }}"]

    def use_function(self, item: Json, inner: Json) -> list[str]:
        return self.call(item["name"] + "_function", self.print.name(item["id"]), inner, [])

    def call(self, name: str, callee: str, function: Json, outer_scopes: list[Json]) -> list[str]:
        """A function with the released signature, which passes its arguments to the one of today."""
        params, where = self.print.generics(*outer_scopes, function["generics"])
        inputs = {"this" if name == "self" else name: type_ for name, type_ in function["sig"]["inputs"]}
        signature = f"{params}({', '.join(f'{name}: {self.print.type(type_)}' for name, type_ in inputs.items())})"
        explicit = angled([param["name"] for param in named_types(function["generics"])])
        body = f"{callee}{'::' if explicit else ''}{explicit}({', '.join(inputs)})"
        output = function["sig"]["output"]
        if not function["header"]["is_async"]:
            keyword = "const fn" if function["header"]["is_const"] else "fn"
            return [f"{keyword} {name}{signature}{self.print.returns(output)}{where} {{ {body} }}"]
        # A future that stops being Send breaks every caller that spawns it.
        types = [param["name"] for scope in [*outer_scopes, function["generics"]] for param in named_types(scope)]
        shared = "".join(f", {type_}: Send + Sync" for type_ in types)
        future = f"impl Future<Output = {self.print.type(output)}>"
        return [
            f"fn {name}{signature} -> {future}{where} {{ {body} }}",
            f"fn {name}_is_send{signature} -> impl Send{where}{shared} {{ {body} }}",
        ]

    def own_type(self, item: Json, inner: Json) -> tuple[str, str, str]:
        """A type with its parameters, and what a function needs in order to name it."""
        params, where = self.print.generics(inner["generics"])
        return self.print.name(item["id"]) + params, params, where

    def use_struct(self, item: Json, inner: Json) -> list[str]:
        type_, params, where = self.own_type(item, inner)
        kind, shape = variant_of(inner["kind"])
        if kind == "tuple" and not any(shape):
            return self.use_impls(item, inner)
        if not shape["has_stripped_fields"] and not is_non_exhaustive(item):
            raise NotImplementedError(f"{type_} can be built from its fields")
        uses = []
        for field in map(self.item, shape["fields"]):
            name = f"{snake_case(item['name'])}_field_{field['name']}"
            field_type = self.print.type(field["inner"]["struct_field"])
            uses.append(f"fn {name}{params}(this: {type_}) -> {field_type}{where} {{ this.{field['name']} }}")
        return uses + self.use_impls(item, inner)

    def use_enum(self, item: Json, inner: Json) -> list[str]:
        type_, params, where = self.own_type(item, inner)
        arms = [self.arm(self.print.name(item["id"]), self.item(variant)) for variant in inner["variants"]]
        if is_non_exhaustive(item):
            arms.append("other => other,")
        name = f"{snake_case(item['name'])}_variants"
        rebuild = f"fn {name}{params}(this: {type_}) -> {type_}{where} {{ match this {{ {' '.join(arms)} }} }}"
        return [rebuild] + self.use_impls(item, inner)

    def arm(self, enum: str, variant: Json) -> str:
        """A match arm that takes a variant apart, names its fields' types, and builds it again."""
        path = f"{enum}::{variant['name']}"
        kind, shape = variant_of(variant["inner"]["variant"]["kind"])
        if kind == "plain":
            fields = {}
            pattern = path
        elif kind == "tuple":
            fields = {f"field_{place}": self.item(field) for place, field in enumerate(shape)}
            pattern = f"{path}({', '.join(fields)})"
        else:
            fields = {field["name"]: field for field in map(self.item, shape["fields"])}
            pattern = f"{path} {{ {', '.join(fields)} }}"
        lets = ""
        for name, field in fields.items():
            lets += f"let {name}: {self.print.type(field['inner']['struct_field'])} = {name}; "
        if is_non_exhaustive(variant):
            # Only its own crate can build such a variant.
            return f"{path} {{ {', '.join([*fields, '..'])} }} => {{ {lets} this }}"
        return f"{pattern} => {{ {lets} {pattern} }}"

    def use_trait(self, item: Json, inner: Json) -> list[str]:
        """An implementation that forwards to a trait object, so it both implements and calls every method."""
        trait, params, where = self.own_type(item, inner)
        wrapper = f"Boxed{item['name']}{params}"
        methods = []
        for method in map(self.item, inner["items"]):
            signature = method["inner"]["function"]["sig"]
            (_, receiver), *inputs = signature["inputs"]
            declared = ["&mut self" if receiver["borrowed_ref"]["is_mutable"] else "&self"]
            declared += [f"{name}: {self.print.type(type_)}" for name, type_ in inputs]
            body = f"self.0.{method['name']}({', '.join(name for name, _ in inputs)})"
            returns = self.print.returns(signature["output"])
            methods.append(f"fn {method['name']}({', '.join(declared)}){returns} {{ {body} }}")
        return [
            f"struct {wrapper}(Box<dyn {trait}>);",
            f"impl{params} {trait} for {wrapper}{where} {{ {' '.join(methods)} }}",
        ]

    def use_impls(self, item: Json, inner: Json) -> list[str]:
        prefix = snake_case(item["name"])
        uses = []
        traits_by_signature: dict[tuple[str, str, str], list[str]] = {}
        for impl in (self.item(impl_id)["inner"]["impl"] for impl_id in inner["impls"]):
            trait = impl["trait"]
            if impl["blanket_impl"] or impl["is_negative"] or (trait and trait["path"] in UNSTABLE_TRAITS):
                continue
            # pin-project-lite implements Unpin under a bound on a private type, which no user can write.
            if trait and trait["path"] == "Unpin" and not impl["is_synthetic"]:
                continue
            type_ = self.print.self_type = self.print.type(impl["for"])
            members = [self.item(member) for member in impl["items"]]
            if trait:
                # Rustdoc leaves the type's own bounds out of the implementations of auto traits.
                scopes = [inner["generics"], impl["generics"]] if impl["is_synthetic"] else [impl["generics"]]
                signature = (type_, *self.print.generics(*scopes))
                traits_by_signature.setdefault(signature, []).append(self.bound(trait, members))
                continue
            for member in members:
                kind, value = variant_of(member["inner"])
                path = f"{type_.replace('<', '::<', 1)}::{member['name']}"
                if kind == "assoc_const":
                    uses.append(f"const _: {self.print.type(value['type'])} = {path};")
                else:
                    uses += self.call(f"{prefix}_{member['name']}", path, value, [impl["generics"]])
        for (type_, params, where), traits in traits_by_signature.items():
            name = f"{prefix}_is_{snake_case(traits[0].split('<')[0].split('::')[-1])}"
            uses.append(f"fn {name}{params}(this: {type_}) -> impl {' + '.join(traits)}{where} {{ this }}")
        return uses

    def bound(self, trait: Json, members: list[Json]) -> str:
        """An implemented trait as a bound, with its associated types."""
        types = [member for member in members if "assoc_type" in member["inner"]]
        constraints = [f"{it['name']} = {self.print.type(it['inner']['assoc_type']['type'])}" for it in types]
        return self.print.path(trait, constraints)


def libraries_in(folder: str) -> list[str]:
    """An earlier release has fewer."""
    return [library for library in LIBRARIES if Path(folder, "crates", library).is_dir()]


def document(revision: str, checkout: Path, folder: str) -> None:
    """Has rustdoc describe the libraries of a revision, under `folder`/target/doc."""
    archive = subprocess.run(["git", "archive", revision], cwd=checkout, check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    command = ["cargo", "doc", "--locked", "--no-deps", "--all-features", "--target-dir", "target"]
    command += [f"--package={library}" for library in libraries_in(folder)]
    unstable = {"RUSTC_BOOTSTRAP": "1", "RUSTDOCFLAGS": "-Z unstable-options --output-format json"}
    subprocess.run(command, cwd=folder, env=os.environ | unstable, check=True)


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit("Usage: scripts/record-api.py REVISION")
    revision = sys.argv[1]
    checkout = Path(__file__).resolve().parent.parent
    with tempfile.TemporaryDirectory() as folder:
        document(revision, checkout, folder)
        for library in libraries_in(folder):
            crate = json.loads(Path(folder, "target/doc", library.replace("-", "_") + ".json").read_text())
            if crate["format_version"] != RUSTDOC_FORMAT:
                sys.exit(f"This rustdoc writes format {crate['format_version']}, not {RUSTDOC_FORMAT}. Use Rust 1.95.")
            file = checkout / "crates" / library / "tests/released.rs"
            file.write_text(HEADER.format(library=library, revision=revision) + Program(crate).text())
            subprocess.run(["rustfmt", "--edition", "2024", file], check=True)


if __name__ == "__main__":
    main()
