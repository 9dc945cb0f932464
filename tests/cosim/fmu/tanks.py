"""An FMI 3 FMU with arrays, a structural parameter, aliases, a resource and several types."""

import fmpy

from tests.cosim.fmu.drives import HERE, shared_library, write_zip

_EACH = '<Dimension valueReference="1"/>'
_XML = f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="Tanks" instantiationToken="tanks">
<ModelExchange modelIdentifier="tanks"/>
<CoSimulation modelIdentifier="tanks" canHandleVariableCommunicationStepSize="true"/>
<ModelVariables>
<Float64 name="time" valueReference="0" causality="independent"/>
<UInt64 name="n" valueReference="1" causality="structuralParameter" variability="fixed" start="3"/>
<Float64 name="q" valueReference="2" causality="input" start="0">{_EACH}</Float64>
<Float64 name="level" valueReference="3" causality="output">{_EACH}<Alias name="level_m"/></Float64>
<Float64 name="der(level)" valueReference="4" derivative="3">{_EACH}</Float64>
<Float64 name="leak" valueReference="5" causality="parameter" variability="tunable"
  start="1 1 1">{_EACH}</Float64>
<Float64 name="h0" valueReference="6" causality="parameter" start="0">{_EACH}</Float64>
<Float32 name="gauge" valueReference="7" causality="output">{_EACH}</Float32>
<Float32 name="trim" valueReference="8" causality="input" start="0"/>
<Int8 name="pumps" valueReference="9" causality="input" start="1"/>
<Boolean name="reversed" valueReference="10" causality="parameter" start="false"/>
<String name="label" valueReference="11" causality="parameter"><Start value=""/></String>
<UInt64 name="length" valueReference="12" causality="output"/>
<Float64 name="stop_time" valueReference="13" causality="parameter" start="1e30"/>
<Float64 name="resource" valueReference="14"/>
</ModelVariables>
<ModelStructure>
<Output valueReference="3" dependencies=""/><Output valueReference="7"/>
<Output valueReference="12" dependencies=""/><ContinuousStateDerivative valueReference="4"/>
</ModelStructure>
</fmiModelDescription>
"""
_BUILD = """<fmiBuildDescription fmiVersion="3.0"><BuildConfiguration modelIdentifier="tanks">
<SourceFileSet><SourceFile name="code/all.c"/><PreprocessorDefinition name="WANTED" value="3"/>
<IncludeDirectory name="more"/></SourceFileSet></BuildConfiguration></fmiBuildDescription>"""


def tanks_fmu(file, source_only=False):
    """level' = (-1 if reversed else 1) pumps q + trim - leak level, for each of n tanks."""
    code = (HERE / "tanks.c").read_text(encoding="utf-8")
    entries = {"modelDescription.xml": _XML, "resources/débit max.txt": "42.5"}
    if source_only:
        entries["sources/buildDescription.xml"] = _BUILD
        entries["sources/code/all.c"] = '#if WANTED == 3\n#include "tanks.c"\n#endif\n'
        entries["sources/more/tanks.c"] = code
    else:
        binary = f"binaries/{fmpy.platform_tuple}/tanks{fmpy.sharedLibraryExtension}"
        entries[binary] = shared_library((("tanks.c", code),))
    return write_zip(file, entries)
