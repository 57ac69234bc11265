"""An import-linter contract. Its own one for cycles overlooks a package's ``__init__``."""

import graphlib

from importlinter import Contract, ContractCheck, output


class Acyclic(Contract):
    """No module imports itself, by any chain."""

    def check(self, graph, verbose):
        imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            return ContractCheck(kept=False, metadata={"cycle": error.args[1]})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check):
        output.print_error(" <- ".join(check.metadata["cycle"]))
