<!DOCTYPE qgis>
<qgis version="3.22" styleCategories="Symbology">
<renderer-v2 type="graduatedSymbol" attr="mean" graduatedMethod="GraduatedColor" enableorderby="1">
<ranges>
{% for own in ranges %}
<range symbol="{{ loop.index0 }}" lower="{{ own.lower }}" upper="{{ own.upper }}" render="true" label="{{ '%.8g' % own.lower }} – {{ '%.8g' % own.upper }} {{ unit }}"/>
{% endfor %}
</ranges>
<symbols>
{% for own in ranges %}
<symbol name="{{ loop.index0 }}" type="fill" alpha="1"><layer class="SimpleFill" enabled="1"><Option type="Map">
<Option name="color" type="QString" value="{{ own.colour }}"/>
<Option name="outline_color" type="QString" value="34,48,60,50"/>
<Option name="outline_width" type="QString" value="0"/>
</Option></layer></symbol>
{% endfor %}
</symbols>
{# Large catchments first, so that those inside them show. #}
<orderby><orderByClause asc="0" nullsFirst="0">area($geometry)</orderByClause></orderby>
</renderer-v2>
</qgis>
