package sm_test

import (
	"errors"
	"strings"
	"testing"

	"nfcsec/internal/card/sm"
)

const (
	nameLine = "P<UTOERIKSSON<<ANNA<MARIA<<<<<<<<<<<<<<<<<<<"
	dataLine = "L898902C<3UTO6908061F9406236ZE184226B<<<<<14"
	visaLine = "L8988901C4XXX4009078F96121096ZE184226B<<<<<<"
)

func TestMRZAsPeopleHaveIt(t *testing.T) {
	for want, forms := range map[string][]string{
		"L898902C<369080619406236": {
			dataLine, "# mine\n" + strings.ToLower(dataLine) + " # line 2\n", "L898902C<3UTO6908061F9406236<<<<<<<2",
			"L898902C\n690806\n940623\n", "l898902c< 690806 940623", "L898902C,690806,940623", "L898902C;1969-08-06;1994-06-23",
			"L89 89 02C\t690806\u00a0940623", "L898902C<369080619406236", "L898902C<3 6908061 9406236",
		},
		"D23145890734934071279507122": {
			"I<UTOD23145890<7349<<<<<<<<<<<\n3407127M9507122UTO<<<<<<<<<<<2", "D23145890734 340712 950712", "D23145890734934071279507122",
		},
		"000591234412390021553104301": { // the printed check digit, 7, counts the <
			"IDBEL000591234<4127<<<<<<<<<<<\n9002155F3104301BEL<<<<<<<<<<<8\nSAMPLE<<ALEX<<<<<<<<<<<<<<<<<<", "000591234412 900215 310430",
		},
	} {
		for _, form := range forms {
			if m, err := sm.ParseMRZ(form); err != nil || m.Information() != want {
				t.Errorf("%q: %s, %v", form, m.Information(), err)
			}
		}
	}
}

func TestMRZErrorsNameTheCause(t *testing.T) {
	for form, want := range map[string]string{
		nameLine:                            "the line with the name",
		nameLine + "\n" + dataLine[1:]:      "[44 43] characters",
		dataLine[:43] + "5":                 "composite",
		dataLine[:20] + "?" + dataLine[21:]: "character 21 of line 1",
		visaLine:                            "the line of a visa",
		"I<UTOD23145890<7348<<<<<<<<<<<\n3407127M9507122UTO<<<<<<<<<<<2": "document number",
		"I<UTOD23145890<7349<<<<<<<<<<<":                                 "[30] characters",
		"L898902C<369080619406237":                                       "date of expiry",
		"L898902C 06.08.1969 940623":                                     "date of birth must be written",
		"L898902C 19690806 19940623":                                     "date of birth must be written",
		"L898902C 690806 230694":                                         "date of expiry must be written",
		"L898902C 690806":                                                "date of expiry",
		"":                                                               "[] characters",
	} {
		if _, err := sm.ParseMRZ(form); !errors.Is(err, sm.ErrMRZ) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", form, err, want)
		}
	}
}

func TestMRZOfAnotherKindIsNotCalledMistyped(t *testing.T) {
	for zone, want := range map[string]string{
		"V" + nameLine[1:] + "\n" + visaLine:                                         "visa",
		"V" + nameLine[1:36] + "\nL8988901C4XXX4009078F9612109<<<<<<<<":              "visa",
		"IDFRASAMPLE<<<<<<<<<<<<<<<<<<<923255\n0506923102858ALEX<<<<<<<<<<6512068F4": "French",
		"0506923102858ALEX<<<<<<<<<<6512068F4":                                       "French",
		"PNRUS" + nameLine[5:] + "\n3919353498RUS7207233M<<<<<<<4151218910003<50":    "Russian",
		"D1FRA13AA000026181231SAMPLE<<9":                                             "driving licence",
		"AAA001D<<\nFACHE000123456001<<800101<<<<<\nSAMPLE<<ALEX<<<<<<<<<<<<<<<<<<":  "driving licence",
		"CSC123456788<3001019<8001014<2":                                             "Chinese",
	} {
		if _, err := sm.ParseMRZ(zone); !errors.Is(err, sm.ErrZoneKind) || errors.Is(err, sm.ErrMRZ) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", zone, err, want)
		}
	}
}
