"""English words that are also parts of names, and so do not identify anyone by themselves."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


PARTICLES = _words(
    "al bin bint da das de del della den der di dos du el ibn la las los mac mc st ten ter van von "
    "jr sr ii iii iv mr mrs ms miss dr prof md phd the and of"
)

ORDINARY = _words("""
    a able ace age ago air am amber an angel any applicant april archer are art as ash at august autumn baker ball
    banks bar barber bass be beach bean bear bell berry best better big bill bird bishop black block blue bond book
    booth born bower box branch brand brewer bridge bridges bright brook brooks brown buck bud burn burns bush but
    butcher butler by call camp can candidate cannon card care carpenter carrier carry case cash castle chance chase
    cherry child chin chip church clay clean cliff close cloud coach cook cotton course crane cross crystal daily dawn
    day days dean dear do doctor dodge don door down draft drew driver duke early east easy edge else english eve even
    ever fair faith fall farm farmer fast fee field fields fine first fish fisher fit flag flood flower flowers for
    ford foreman forest fortune foster fox frank free french fresh friend frost fry full gain garden gardener gates
    gay gene german gill glass go gold golden good grace grant gray great green grey ground guard guest guy had hall
    hand hard hardy has hay hazel he head heath her high hill him hire his holder holiday holly home hood hook hope
    horn hour house how hunt hunter id in iron is it ivy jack jade job jobs joy judge june junior just keen key king
    knight lake lamb land lane large last law lead lean less level light like line link list little live load lock
    long lord love low lower luck lucky ma made main major man manager many march mark marks marsh mason master match
    max may me mile miles mill mills min mine model money moon more morning most much my name near new next nice night
    no noble north not note number nurse oh old olive on one or other out over pace pack packer page painter park
    parks part pass pat patience pay peak pearl penny per person pick pike pine place plant plumber pool poor pope
    port porter post potter power powers press price prince prior put race rain rank rate ray read ready real reason
    reed rice rich rider right ring river rivers road rob rock rod roll rose round row royal ruby run rush rust safe
    sage sale sales salt sample sand sandy savage score second see self senior set sharp she shields shift shore short
    sky slow small smart snow so son song soon south speed spring staff stage stamp star start state steel sterling
    still stock stone store storm story street strong subject sue summer sun sunday swift tan team temple test than to
    top tower town track trace true two under unknown up us user valley wade wait walk wall walls ward ware warehouse
    was washer water waters way we weaver week weeks welder well wells west white wild will win winter winters wise
    wolf wood woods word work worker worth year yes you young
""")
