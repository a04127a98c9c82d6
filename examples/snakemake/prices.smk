# Convex hull prices of an exported network. The rule has an environment of its own, so the rest
# of the workflow may run on any version of PyPSA.


rule convex_hull_prices:
    input:
        "results/networks/{network}.nc",
    output:
        prices="results/prices/{network}.nc",
        report="results/prices/{network}.html",
        tables=directory("results/prices/{network}-tables"),
    params:
        flags=config.get("pricing_flags", ""),
    log:
        "logs/convex_hull_prices/{network}.log",
    threads: 2
    conda:
        "envs/pypsa-chp.yaml"
    shell:
        "pypsa-chp price {input:q} -o {output.prices:q} --report {output.report:q}"
        " --csv {output.tables:q} {params.flags} > {log:q} 2>&1"
