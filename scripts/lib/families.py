"""A pool for each code family: eight nodes in two racks, which survive any three losses."""

from lib.scratch import Document, numbered_nodes


def families() -> list[tuple[str, Document, str]]:
    """A label, a pool and a policy's name for each family."""
    nodes = [node | {"rack": "ab"[index // 4]} for index, node in enumerate(numbered_nodes(8))]
    groups = [{"nodes": [node["name"] for node in nodes if node["rack"] == rack], "locality": 3} for rack in "ab"]
    policies: dict[str, Document] = {
        "rs": {"tolerate": 3},
        "msr": {"tolerate": 3},
        "lrc": {"data": 4, "groups": groups},
        "broadcast": {"tolerate": 3, "helpers": 6, "batch": 2},
        "cluster": {"tolerate": 3, "cross_helpers": 4, "alpha": 6, "beta_intra": 2, "beta_cross": 1},
        "two-valued": {"tolerate": 3},
        "service-rate": {"tolerate": 3, "demands": [[4, 0, 0], [0, 4, 0], [0, 0, 4]]},
    }
    # At this cost a node is worth using and worth leaving out alike, which is the case that two-valued is for.
    with_a_moderate_node = [nodes[0] | {"storage_cost": 1.75}, *nodes[1:]]

    def pool(code: str, keys: Document) -> Document:
        policy = {"default": {"code": "rs", "tolerate": 3}, code: keys | {"code": code}}
        return {"node": with_a_moderate_node if code == "two-valued" else nodes, "policy": policy}

    return [(code, pool(code, keys), code) for code, keys in policies.items()]
